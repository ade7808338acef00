/* ==== Joints: the load that the last link carries, and the force that it meets ====
 *
 * Both come from the residual: the command that was given, less the one that the measured motion
 * needs.
 */

enum { HISTORY = KOOPMAN_HISTORY };

typedef struct {
  pose at;
  real residual[P], certain[P], variance[P];
  real J[6][P], up[3]; /* the commands for a force and a moment at the tool, and the vertical */
} sample;

/* Solve A x = b, in place, for a positive definite A of `count` rows. */
static void solve(real A[6][6], real *b, int count) {
  EACH(i, count) for (int k = i + 1; k < count; k++) {
    const real factor = A[k][i] / A[i][i];
    for (int j = i; j < count; j++) A[k][j] -= factor * A[i][j];
    b[k] -= factor * b[i];
  }
  for (int i = count - 1; i >= 0; i--) b[i] = (b[i] - dot(A[i] + i + 1, b + i + 1, count - i - 1)) / A[i][i];
}

/* Add up the normal equations of residual = rows' x. */
static void normal_equations(real A[6][6], real *b, real rows[6][P], int count, const real *residual, const sample *seen) {
  EACH(i, count) {
    real weighted[P];
    EACH(j, P) weighted[j] = rows[i][j] / seen->variance[j];
    EACH(k, i + 1) A[i][k] = A[k][i] = dot(weighted, rows[k], P);
    b[i] = dot(weighted, residual, P);
  }
}

/* Take the nearest load that is physically possible. */
static void carry(state *s, const real *load) {
  const real mass = clip(load[0], 0, MAX_PAYLOAD), size = MATH(sqrt)(dot(load + 1, load + 1, 3));
  const real kept = size > 0 ? least(mass * OFFSET / size, 1) : 1;
  real c[3];
  EACH(k, 3) s->load[1 + k] = load[1 + k] * kept, c[k] = TOOL[k] + s->load[1 + k] / (mass > 0 ? mass : 1);
  const real point[PARAMETERS] = {
      1, c[0], c[1], c[2], c[1] * c[1] + c[2] * c[2], -c[0] * c[1], c[0] * c[0] + c[2] * c[2],
      -c[0] * c[2], -c[1] * c[2], c[0] * c[0] + c[1] * c[1]};
  EACH(k, PARAMETERS) s->carried[k] = mass * point[k];
  s->load[0] = mass;
}

/* Find the residual of the smoothed history. */
static void find_residual(state *s, sample *seen) {
  real motion[5][P] = {{0}}, features[FEATURES][P];
  EACH(i, 5) EACH(k, HISTORY) {
    const real tap = SMOOTHING[i * HISTORY + k], *row = s->history[k][i / 3];
    EACH(j, P) motion[i][j] += tap * (row[j] - s->history[0][i / 3][j]);
  }
  EACH(j, P) motion[0][j] += s->history[0][0][j], motion[3][j] += s->history[0][1][j];
  take_pose(&seen->at, motion[0], s->carried);
  find_features(features, &seen->at, motion[1], motion[2]);
  EACH(j, P) {
    const real fading = combined(features, FADES, FADING, j), v = size_of(motion[1][j]);
    s->measured_faded[j] = s->known > HISTORY ? fading + KEPT_BETWEEN * (s->measured_faded[j] - fading) : fading;
    const real needed = combined(features, LASTING, FEATURES, j) + fading - s->measured_faded[j];
    const real given = INTERFACE == POSITION ? way_between(j, motion[3][j], motion[0][j]) : motion[3][j];
    const real friction = LASTING[DIRECTION * P + j] + LASTING[LOADED * P + j] * size_of(features[TORQUE][j]) +
                          LASTING[WEIGHTED * P + j] * size_of(features[GRAVITY][j]);
    /* The dry friction of a joint that stands or turns round may act either way. */
    const real unsure = clip(2 - v / (SLOWEST[j] + SMOOTHED / 2 * size_of(motion[2][j])), 0, 1);
    const real rough = friction * (OF_FRICTION + unsure), off = OF_EFFORT * needed;
    /* An effort may act a period sooner or later than it did in the tuning. */
    const real change = INTERFACE == EFFORT ? size_of(motion[4][j]) : 0;
    seen->residual[j] = given - needed - clip(given - needed, -change, change) + unsure * friction * features[DIRECTION][j];
    seen->certain[j] = seen->residual[j] - clip(seen->residual[j], -unsure * friction, unsure * friction);
    seen->variance[j] = VARIANCE[j] + rough * rough + off * off;
  }
}

/* Find the tool's Jacobian and the vertical, both in the last link's own frame. */
static void find_jacobian(sample *seen) {
  real axes[3][3] = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}, tool[3];
  memset(seen->J, 0, sizeof seen->J);
  memcpy(tool, TOOL, sizeof tool);
  for (int b = LAST; b >= 0; b = PARENTS[b]) { /* the link's axes and the tool, as each body sees them */
    const real *axis = AXES + 3 * b;
    real speed[3] = {0, 0, 0}, turned[3];
    if (SLIDES[b]) memcpy(speed, axis, sizeof speed);
    else add_cross(speed, axis, tool);
    EACH(k, 3) {
      seen->J[k][ORDER[b]] = EFFECTS[ORDER[b]] * dot(axes[k], speed, 3);
      seen->J[3 + k][ORDER[b]] = SLIDES[b] ? 0 : EFFECTS[ORDER[b]] * dot(axes[k], axis, 3);
      to_parent(turned, seen->at.turn[b], axes[k]);
      memcpy(axes[k], turned, sizeof turned);
    }
    to_parent(turned, seen->at.turn[b], tool);
    EACH(k, 3) tool[k] = turned[k] + seen->at.shift[b][k];
  }
  EACH(k, 3) seen->up[k] = axes[k][2];
}

/* The size of the force on the tool that no load explains. */
static real find_force(const state *s, sample *seen) {
  const real *up = seen->up;
  real A[6][6], wrench[6];
  normal_equations(A, wrench, seen->J, 6, seen->residual, seen);
  EACH(k, 6) A[k][k] += WRENCH_PRIOR[k];
  solve(A, wrench, 6);
  const real weight = clip(dot(wrench, up, 3), -s->load[0] * R(9.81), (MAX_PAYLOAD - s->load[0]) * R(9.81));
  EACH(k, 3) wrench[k] -= weight * up[k];
  return MATH(sqrt)(dot(wrench, wrench, 3));
}

/* During a jump, the model takes over what the integrators have gathered of the load. */
static void relieve_integrals(state *s, const pose *at, real *added) {
  real M[P][P];
  EACH(i, P) {
    if (INTERFACE == EFFORT) inertia_column(M[i], at, i);
    else EACH(j, P) M[i][j] = R(i == j);
  }
  EACH(i, P) EACH(k, P) { /* Gauss and Jordan, on the columns */
    const real factor = k == i ? 0 : M[i][k] / M[i][i];
    EACH(j, P) M[j][k] -= factor * M[j][i];
    added[k] -= factor * added[i];
  }
  EACH(j, P) {
    real *integral = &s->g[KOOPMAN_BLOCKS - 1][j];
    *integral -= clip(added[j] / M[j][j] / STEADY[P + j], least(*integral, 0), most(*integral, 0));
    s->stuck[j] = clip(s->stuck[j], least(*integral, 0), most(*integral, 0));
  }
}

/* A step of recursive least squares on residual = Y (change of the load), with the planned motion. */
static void weigh(state *s, const sample *seen, const pose *acting) {
  real Y[6][P], A[6][6], change[6], before[4], carried[PARAMETERS], added[P] = {0};
  motions m;
  move_bodies(&m, &seen->at, s->planned[0], s->planned[1], 1);
  EACH(k, 4) {
    real force[6];
    force_on(force, LOAD_BASIS + PARAMETERS * k, m.speeds[LAST + 1], m.accelerations[LAST + 1]);
    add_cross(force, force + 3, TOOL); /* the moment about the tool */
    EACH(j, P) Y[k][j] = 0;
    EACH(i, 3) EACH(j, P) Y[k][j] += seen->J[i][j] * force[3 + i] + seen->J[3 + i][j] * force[i];
  }
  normal_equations(A, change, Y, 4, seen->certain, seen);
  s->surprise += (change[0] / MATH(sqrt)(A[0][0] + R(1e-30)) - s->surprise) * 2 / SHORTEST;
  s->count = least(s->count + 1, size_of(s->surprise) > JUMP ? SHORTEST : MEMORY);
  EACH(i, 4) {
    EACH(k, 4) {
      s->information[i][k] += (A[i][k] - s->information[i][k]) / s->count;
      A[i][k] += s->count * s->information[i][k] + (i == k ? LOAD_PRIOR[i] : 0);
    }
    if (i) change[i] -= LOAD_PRIOR[i] / MEMORY * s->load[i];
  }
  solve(A, change, 4);
  EACH(k, 4) before[k] = s->load[k], change[k] += s->load[k];
  memcpy(carried, s->carried, sizeof carried);
  carry(s, change);
  EACH(k, 4) EACH(j, P) added[j] += (s->load[k] - before[k]) * Y[k][j];
  if (s->count >= SETTLED * SHORTEST) return;
  pose at = *acting;
  at.load = carried; /* as the feedback was scaled in this step */
  relieve_integrals(s, &at, added);
}

/* Note a step. Where the force is beyond its limit, find the way out of it. */
static void watch_loads(state *s, const real *q, const pose *acting) {
  sample seen;
  real torques[P];
  int placed = 1;
  EACH(j, P) placed &= usable(q[j]);
  if (!placed) {
    s->known = 0;
    return;
  }
  memmove(s->history + 1, s->history, sizeof s->history[0] * (HISTORY - 1));
  EACH(j, P) {
    const real last = s->history[0][0][j];
    s->history[0][0][j] = wraps(j) && s->known ? last + wrap(q[j] - last) : q[j];
    s->history[0][1][j] = s->applied[j] - s->late / DT * s->change[j];
    const real turns = wraps(j) ? turns_in(s->history[0][0][j]) : 0;
    EACH(k, turns != 0 ? (int)HISTORY : 0) s->history[k][0][j] -= turns;
  }
  s->known += s->known < HISTORY + STRIDE ? 1 : 1 - STRIDE;
  const int is_due = (s->known - HISTORY) % STRIDE == 0;
  if (s->known < HISTORY || !(is_due || s->force > ALARMING * CONTACT_FORCE)) return;
  find_residual(s, &seen);
  find_jacobian(&seen);
  s->force = find_force(s, &seen);
  if (is_due && s->awake > 0 && s->force < MAX_PAYLOAD * R(9.81)) weigh(s, &seen, acting);
  if (s->force <= CONTACT_FORCE) return;
  real furthest = FURTHEST;
  EACH(j, P) torques[j] = -seen.certain[j] / EFFECTS[j];
  const real share = s->force * BACK / (dot(torques, torques, P) + R(1e-12));
  EACH(j, P) furthest = most(furthest, size_of(torques[j] * share));
  EACH(j, P) s->way_out[j] = torques[j] * share * FURTHEST / furthest;
}
