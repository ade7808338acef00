/* ==== Joints: the inverse model, from a motion to the command that makes it ==== */

#define DT R(KOOPMAN_DT)
enum { POSITION, VELOCITY, EFFORT }; /* interfaces */
enum { TORQUE, SPEED, ACCELERATION, DIRECTION, GRAVITY, LOADED, WEIGHTED, ONE, FEATURES };
enum { FADING = 4, PARAMETERS = 10 };

static const real REST[P] = {0};

/* What the mechanics need of a pose: each body's place in its parent, or the polynomial's d. */
typedef struct {
  real turn[P][9], shift[P][3], away[P];
  const real *load; /* the parameters of what the last body carries */
} pose;

static real way_between(int j, real to, real from) { return wraps(j) ? wrap(to - from) : to - from; }

/* out += a x b */
static void add_cross(real *out, const real *a, const real *b) {
  out[0] += a[1] * b[2] - a[2] * b[1];
  out[1] += a[2] * b[0] - a[0] * b[2];
  out[2] += a[0] * b[1] - a[1] * b[0];
}

static void to_child(real *out, const real *turn, const real *v) {
  EACH(i, 3) out[i] = turn[i] * v[0] + turn[3 + i] * v[1] + turn[6 + i] * v[2];
}

static void to_parent(real *out, const real *turn, const real *v) {
  EACH(i, 3) out[i] = turn[3 * i] * v[0] + turn[3 * i + 1] * v[1] + turn[3 * i + 2] * v[2];
}

static void take_pose(pose *at, const real *q, const real *load) {
  at->load = load;
  EACH(j, RIGID ? 0 : P) {
    const real away = q[j] - BOX_MIDDLE[j];
    at->away[j] = clip(wraps(j) ? wrap(away) : away, -BOX_HALF[j], BOX_HALF[j]);
  }
  EACH(b, RIGID ? P : 0) {
    const real *axis = AXES + 3 * b, *rest = TURNS + 9 * b, value = q[ORDER[b]];
    const real sine = SLIDES[b] ? 0 : MATH(sin)(value), cosine = SLIDES[b] ? 1 : MATH(cos)(value);
    EACH(i, 3) { /* Rodrigues' formula, on each row */
      const real *row = rest + 3 * i, along = dot(row, axis, 3);
      real across[3] = {0, 0, 0};
      add_cross(across, row, axis);
      EACH(k, 3) at->turn[b][3 * i + k] = cosine * row[k] + sine * across[k] + (1 - cosine) * along * axis[k];
      at->shift[b][i] = SHIFTS[3 * b + i] + (SLIDES[b] ? along * value : 0);
    }
  }
}

/* A motion is angular and then linear; so is a momentum, or a force. */
static void carry_down(real *out, const pose *at, int b, const real *parent) {
  real linear[3] = {parent[3], parent[4], parent[5]};
  add_cross(linear, parent, at->shift[b]);
  to_child(out, at->turn[b], parent);
  to_child(out + 3, at->turn[b], linear);
}

/* A body is its mass, its first moment, and its inertia as xx, xy, yy, xz, yz, zz. */
static void momentum(real *out, const real *body, const real *motion) {
  const real *w = motion, *i = body + 4;
  out[0] = i[0] * w[0] + i[1] * w[1] + i[3] * w[2];
  out[1] = i[1] * w[0] + i[2] * w[1] + i[4] * w[2];
  out[2] = i[3] * w[0] + i[4] * w[1] + i[5] * w[2];
  EACH(k, 3) out[3 + k] = body[0] * motion[3 + k];
  add_cross(out, body + 1, motion + 3);
  add_cross(out + 3, w, body + 1);
}

/* Of each body, in its own frame. The base comes first. */
typedef struct {
  real speeds[P + 1][6], accelerations[P + 1][6];
} motions;

/* `v` may be NULL, for zeros. `weight` says whether gravity counts. */
static void move_bodies(motions *m, const pose *at, const real *v, const real *a, real weight) {
  EACH(k, 6) m->speeds[0][k] = m->accelerations[0][k] = 0;
  m->accelerations[0][5] = R(9.81) * weight;
  EACH(b, P) {
    const int part = 3 * SLIDES[b];
    const real *axis = AXES + 3 * b;
    real *speed = m->speeds[b + 1], *acceleration = m->accelerations[b + 1], own[3];
    carry_down(acceleration, at, b, m->accelerations[PARENTS[b] + 1]);
    EACH(k, 3) acceleration[part + k] += axis[k] * a[ORDER[b]];
    if (!v) continue;
    EACH(k, 3) own[k] = axis[k] * v[ORDER[b]];
    carry_down(speed, at, b, m->speeds[PARENTS[b] + 1]);
    add_cross(acceleration + part, speed, own);
    if (!SLIDES[b]) add_cross(acceleration + 3, speed + 3, own);
    EACH(k, 3) speed[part + k] += own[k];
  }
}

/* The force that a body needs. `speed` may be NULL. */
static void force_on(real *force, const real *body, const real *speed, const real *acceleration) {
  real held[6];
  momentum(force, body, acceleration);
  if (!speed) return;
  momentum(held, body, speed);
  add_cross(force, speed, held);
  add_cross(force, speed + 3, held + 3);
  add_cross(force + 3, speed, held + 3);
}

/* The recursive Newton-Euler algorithm. `loaded` says whether the load counts. */
static void newton_euler(real *out, const pose *at, const real *bodies, const real *v, const real *a,
                         real weight, int loaded) {
  real last[PARAMETERS], forces[P + 1][6];
  motions m;
  move_bodies(&m, at, v, a, weight);
  EACH(k, 6) forces[0][k] = 0;
  EACH(b, P) {
    const real *body = bodies + PARAMETERS * b;
    if (LOADS && loaded && b == LAST) {
      EACH(k, PARAMETERS) last[k] = body[k] + at->load[k];
      body = last;
    }
    force_on(forces[b + 1], body, v ? m.speeds[b + 1] : NULL, m.accelerations[b + 1]);
  }
  for (int b = P - 1; b >= 0; b--) {
    real passed[6];
    out[ORDER[b]] = dot(AXES + 3 * b, forces[b + 1] + 3 * SLIDES[b], 3);
    to_parent(passed, at->turn[b], forces[b + 1]);
    to_parent(passed + 3, at->turn[b], forces[b + 1] + 3);
    add_cross(passed, at->shift[b], passed + 3);
    EACH(k, 6) forces[PARENTS[b] + 1][k] += passed[k];
  }
}

/* Each term is a product of three entries of [1, d, v, a]. Without `v`, only those with an a count. */
static void polynomial(real *out, const pose *at, const real *v, const real *a) {
  real entries[1 + 3 * P];
  entries[0] = 1;
  EACH(j, P) entries[1 + j] = at->away[j], entries[1 + P + j] = v ? v[j] : 0, entries[1 + 2 * P + j] = a[j];
  EACH(j, P) out[j] = 0;
  EACH(t, TERMS) {
    const int *of = TERM_ENTRIES + 3 * t;
    const real term = v || of[0] > 2 * P || of[1] > 2 * P ? entries[of[0]] * entries[of[1]] * entries[of[2]] : 0;
    EACH(j, P) out[j] += COEFFICIENTS[t * P + j] * term;
  }
}

/* out = M(q) a, with the rotors. */
static void inertial(real *out, const pose *at, const real *a) {
  if (RIGID) newton_euler(out, at, BODIES, NULL, a, 0, 1);
  else polynomial(out, at, NULL, a);
  EACH(j, P) out[j] = LASTING[TORQUE * P + j] * out[j] + LASTING[ACCELERATION * P + j] * a[j];
}

static void inertia_column(real *out, const pose *at, int column) {
  real unit[P];
  EACH(j, P) unit[j] = R(j == column);
  inertial(out, at, unit);
}

static void find_features(real features[FEATURES][P], const pose *at, const real *v, const real *a) {
  EACH(j, P) features[GRAVITY][j] = 0;
  if (RIGID) newton_euler(features[TORQUE], at, BODIES, v, a, 1, 1);
  else polynomial(features[TORQUE], at, v, a);
  if (RIGID && WEIGHS) newton_euler(features[GRAVITY], at, WEIGHED, NULL, REST, 1, !ADDS_GRAVITY);
  EACH(j, P) {
    const real direction = MATH(tanh)(v[j] / CREEP[j]);
    features[SPEED][j] = v[j], features[ACCELERATION][j] = a[j], features[DIRECTION][j] = direction;
    features[LOADED][j] = direction * size_of(features[TORQUE][j]);
    features[WEIGHTED][j] = direction * size_of(features[GRAVITY][j]), features[ONE][j] = 1;
  }
}

/* One joint's sum of its first features, each with its coefficient. */
static real combined(real features[FEATURES][P], const real *coefficients, int count, int joint) {
  real sum = 0;
  EACH(f, count) sum += coefficients[f * P + joint] * features[f][joint];
  return sum;
}
