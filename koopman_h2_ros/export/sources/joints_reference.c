/* ==== Joints: the reference, a position and a speed for each period ====
 *
 * A command acts late, so the reference is made that much ahead of the robot, in a delay line.
 */

enum { ROWS = KOOPMAN_ROWS, PRESENT = ROWS - 1 };
enum { SET_POINT, STAY, STREAM }; /* goals */

/* What the reference is to do in one period. A target at rest has no v. */
typedef struct {
  const real *q, *v, *a;
  real approach; /* the seconds over which a small gap is closed */
  real haste;    /* the share of the ordinary speed at which a large one is */
  int eased, planned;
} target;

static real sign_of(real value) { return R((value > 0) - (value < 0)); }

/* The largest share that some values take of their limits. */
static real largest_share(const real *values, const real *limits) {
  real found = 0;
  EACH(j, P) found = most(found, size_of(values[j] / limits[j]));
  return found;
}

/* A position on the turn of its joint's range; without a range, the short way from `near`. */
static real on_turn(int j, real q, real near) {
  const real range = HIGH[j] - LOW[j];
  if (!wraps(j) || (range >= TURN * R(1.0001) && usable(range))) return q;
  return q - turns_in(q - (usable(range) ? (LOW[j] + HIGH[j]) / 2 : near));
}

/* Find the accelerations for braking, and for going on to a goal, as high as the efforts allow. */
static void prepare(state *s, const real *goal) {
  const real *q = s->rows[0][0];
  real way[P], v[P], far = 0, highest = R(1e9);
  EACH(j, P) {
    way[j] = s->rows[0][1][j] * BRAKING_TIME;
    if (goal && size_of(goal[j] - q[j]) > size_of(way[j])) way[j] = goal[j] - q[j];
    far = most(far, size_of(way[j]));
    s->accelerations[j] = ACCELERATIONS[j];
  }
  if (INTERFACE != EFFORT || far == 0) return;
  const int poses = (int)least(MATH(floor)(far / APART) + R(1 + (far > APART / 2)), POSES);
  real heaviest[PARAMETERS]; /* a load that was picked up at rest is not yet weighed */
  EACH(k, LOADS ? PARAMETERS : 0) heaviest[k] = MAX_PAYLOAD * LOAD_BASIS[k];
  EACH(j, P) v[j] = way[j] / most(largest_share(way, SPEEDS), R(0.25));
  EACH(k, poses) {
    real there[P], features[FEATURES][P], column[P], needs[P] = {0}, spare[P];
    pose at;
    EACH(j, P) there[j] = q[j] + (k ? way[j] * R(k) / R(poses - 1) : 0), spare[j] = INFINITY;
    take_pose(&at, there, heaviest);
    EACH(moving, 2) {
      find_features(features, &at, moving ? v : REST, REST);
      EACH(j, P) {
        const real load = combined(features, LASTING, FEATURES, j);
        spare[j] = least(spare[j], least(USABLE[P + j] - load, load - USABLE[j]));
      }
    }
    EACH(i, P) {
      inertia_column(column, &at, i);
      EACH(j, P) needs[j] += size_of(column[j] * way[i]) / far;
    }
    EACH(j, P) highest = least(highest, spare[j] / (needs[j] + R(1e-12)));
  }
  EACH(j, P) s->accelerations[j] = clip(highest * size_of(way[j]) / far, ACCELERATIONS[j], QUICKEST[j]);
}

/* Make the row after `from`, at a speed that keeps the top speeds and accelerations, and that can
 * stop within the range. */
static void next_row(real to[2][P], real from[2][P], real *v, const real *brakes) {
  real change[P];
  const real excess = most(largest_share(v, TOP_SPEEDS) / GRACE, 1);
  EACH(j, P) {
    const real middle = from[0][j] + from[1][j] * (DT / 2), step = brakes[j] * (DT / 2);
    const real room = v[j] > 0 ? HIGH[j] - middle : middle - LOW[j], speed = size_of(v[j]) / excess;
    const int is_near = speed * (speed / brakes[j] + DT) > 2 * room;
    v[j] = sign_of(v[j]) * (is_near ? MATH(sqrt)(step * step + 2 * brakes[j] * most(room, 0)) - step : speed);
    change[j] = v[j] - from[1][j];
  }
  const real too_hard = largest_share(change, TOP_ACCELERATIONS) / DT;
  EACH(j, P) {
    to[1][j] = too_hard > 1 ? from[1][j] + change[j] / too_hard : v[j];
    to[0][j] = from[0][j] + (from[1][j] + to[1][j]) * (DT / 2);
  }
}

/* Make the row after `from`. Return the share of its speed that the robot lets the reference have.
 *
 * The gap is closed along a straight line, at gap * 2 / (T + sqrt(T^2 + 2 gap / A)): far away that
 * is the speed from which A can brake, and near it is a lag of T. */
static real chase(state *s, real to[2][P], real from[2][P], const target *t) {
  real gap[P], wanted[P], push[P], v[P], share = 1, left = 0;
  EACH(j, P) gap[j] = t->q[j] - from[0][j];
  const real size = largest_share(gap, s->accelerations), ratio = least(DT / t->approach, 1);
  const real rate = 2 / (t->approach + MATH(sqrt)(t->approach * t->approach + 2 * size / BRAKING));
  const real excess = most(rate * largest_share(gap, SPEEDS) / t->haste, 1);
  EACH(j, P) {
    wanted[j] = gap[j] * rate / excess + (t->v ? t->v[j] : 0);
    if (s->is_leashed) share = clip(3 + 2 * s->leashed[j] * sign_of(wanted[j]), 0, share);
  }
  /* With this gain on the speed, the approach has a double pole and cannot ring. */
  EACH(j, P) push[j] = (share * wanted[j] - from[1][j]) * (4 * ratio / ((1 + ratio) * (1 + ratio)) / DT);
  const real allowed = t->eased ? least(s->used + DT / t->approach, 1) : 1;
  const real used = largest_share(push, s->accelerations);
  s->used = least(used, allowed);
  EACH(j, P) {
    v[j] = from[1][j] + (push[j] / most(used / allowed, 1) + (t->v ? share * t->a[j] : 0)) * DT;
    const real unseen = ROUNDING * size_of(t->q[j]) * t->approach / DT;
    left = most(left, (size_of(gap[j]) + size_of(from[1][j]) * R(0.02) - unseen) / ACCELERATIONS[j]);
  }
  next_row(to, from, v, t->planned ? BRAKES : s->accelerations);
  if (!t->v && left < least(ARRIVED, R(0.05) * DT * DT)) EACH(j, P) to[0][j] = t->q[j], to[1][j] = 0;
  return share;
}

/* A period towards a set-point, or towards the end of a braking. */
static void approach(state *s) {
  const int eased = s->goal == SET_POINT;
  const target t = {s->end, NULL, NULL, eased ? EASING : STOPPING, 1, eased, 0};
  int rests = 1;
  if (!s->unsettled) return;
  memmove(s->rows + 1, s->rows, sizeof s->rows[0] * (ROWS - 1));
  chase(s, s->rows[0], s->rows[1], &t);
  EACH(j, P) rests &= s->rows[0][0][j] == s->end[j] && s->rows[0][1][j] == 0;
  s->unsettled = rests ? s->unsettled - 1 : (int)ROWS;
}

/* A period behind koopman_track, which tells only the present. The rows ahead are a forecast.
 * Tell whether the robot has held the reference back so far that the path is lost. */
static int follow(state *s) {
  real before[2][P], q[P], v[P], a[P], ahead[P], behind = 0;
  const real *speed = s->is_fresh ? s->told[1] : REST, *push = s->is_fresh ? s->told[2] : REST;
  int moves = 0;
  memcpy(before, s->rows[PRESENT], sizeof before);
  EACH(j, P) a[j] = (speed[j] - s->told_speed[j]) / DT;
  const int leaps = largest_share(a, BRAKES) > 1; /* no plan does that; it is made up for like a gap */
  EACH(j, P) {
    s->end[j] = on_turn(j, s->told[0][j], before[0][j]);
    s->end[j] = clip(s->end[j], LOW[j], HIGH[j]);
    v[j] = leaps ? speed[j] : s->told_speed[j], a[j] = leaps ? 0 : a[j];
    q[j] = s->end[j] - (v[j] + speed[j]) * (DT / 2);
    moves |= v[j] != 0 || speed[j] != 0;
    s->told_speed[j] = speed[j];
  }
  if (s->lags) prepare(s, s->end);
  const target t = {q, moves ? v : NULL, a, QUICK, s->has_waited ? CATCHING_UP : 1, 0, 1};
  const real share = chase(s, s->rows[PRESENT], before, &t);
  EACH(j, P) {
    const real made_up = (s->rows[PRESENT][1][j] - before[1][j]) / DT - share * a[j];
    /* A change of the acceleration reaches the robot late. A lead gives it the speed that it misses. */
    const real planned = clip(push[j], -BRAKES[j], BRAKES[j]), change = (planned - s->told_push[j]) / LEAD_PERIODS;
    s->told_push[j] += change;
    ahead[j] = share * clip(planned + (LEAD + s->late) * change / DT, -BRAKES[j], BRAKES[j]) + made_up;
    const real gap = size_of(s->end[j] - s->rows[PRESENT][0][j]);
    /* Positions that come without their speeds are always followed a little late. */
    const real usual = LATE * most(size_of(s->rows[PRESENT][1][j]) - size_of(speed[j]), 0);
    behind = most(behind, (gap - usual) / SLACK[j]);
  }
  for (int k = PRESENT; k > 0; k--) {
    EACH(j, P) v[j] = s->rows[k][1][j] + ahead[j] * DT;
    next_row(s->rows[k - 1], s->rows[k], v, BRAKES);
  }
  s->lags = behind > 1 || share < 1;
  s->has_waited = share < 1 || (s->has_waited && behind > R(0.1));
  s->is_fresh = 0, s->unsettled = moves || behind > 0 ? (int)ROWS : 0;
  return s->has_waited && behind > LOST;
}

/* Take up a goal. Before the first measurement, it is only noted. */
static void aim(state *s, int goal) {
  const real *q = s->rows[0][0], *v = s->rows[0][1];
  s->goal = goal, s->unsettled = ROWS, s->lags = s->has_waited = 0;
  if (!s->begun) return;
  if (goal == SET_POINT) EACH(j, P) s->end[j] = clip(on_turn(j, s->asked[j], q[j]), LOW[j], HIGH[j]);
  if (goal == STREAM) EACH(j, P) s->told_speed[j] = s->rows[PRESENT][1][j], s->told_push[j] = 0;
  prepare(s, goal == SET_POINT ? s->end : NULL);
  if (goal != STAY) return;
  const real seconds = STOPPING + largest_share(v, s->accelerations) / (2 * BRAKING);
  EACH(j, P) s->end[j] = clip(q[j] + v[j] * seconds, least(LOW[j], q[j]), most(HIGH[j], q[j]));
}

/* Start at rest where the robot is. */
static void begin(state *s, const real *x) {
  EACH(k, ROWS) EACH(j, P) s->rows[k][0][j] = on_turn(j, x[j], x[j]), s->rows[k][1][j] = 0;
  s->begun = 1, s->used = 0;
  aim(s, s->goal);
}
