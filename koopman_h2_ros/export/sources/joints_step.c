/* ==== Joints: the step ==== */

enum { INTEGRAL = KOOPMAN_BLOCKS - 1 };

/* ---- Accept the measurement ---- */

/* Copy a measurement, with NaN for what the robot cannot have reached. Tell whether all can be. */
static int screen(state *s, real *out, const real *x) {
  int clean = 1, has_leapt[P], count = 0;
  EACH(j, P) {
    const real age = s->readings[j].last_age += DT;
    count += has_leapt[j] = size_of(way_between(j, x[j], s->readings[j].last)) > FASTEST[j] * (age + SPARE);
  }
  EACH(j, P) { /* If most have leapt, as in a message of zeros, the others fit only by chance. */
    const real age = s->readings[j].last_age, good_age = s->readings[j].good_age += DT;
    const real way = way_between(j, x[j], s->readings[j].last), derived = way / age;
    const int seen = usable(x[j]), leapt = seen && (has_leapt[j] || (count > 1 && 2 * count > P));
    int *leaps = &s->readings[j].leaps, *agreed = &s->readings[j].agreed;
    if (leapt && *leaps < 2) ++*leaps;
    *agreed = leapt ? 0 : *agreed + (seen && *agreed < ADOPTED);
    const real reach = FASTEST[j] * (least(good_age, LONGEST) + SPARE);
    const int is_back = size_of(way_between(j, x[j], s->readings[j].good)) <= reach && *leaps > 1;
    if ((is_back && *agreed >= CONFIRMED) || (!s->commanded && *agreed >= ADOPTED)) *leaps = 0;
    const int trusted = seen && !*leaps;
    if (seen) s->readings[j].last = x[j], s->readings[j].last_age = 0;
    if (trusted) s->readings[j].good = x[j], s->readings[j].good_age = 0;
    out[j] = trusted ? x[j] : R(NAN);
    clean &= trusted;
    if (N == P) continue;
    const real v = x[N - P + j], top = JUDGED_SPEEDS[j];
    const int alone = size_of(v) > OVERSPEED * top && size_of(derived) < R(0.8) * top;
    const int wrong = !usable(v) || alone || size_of(v - derived) > DISAGREEMENT * FASTEST[j];
    out[N - P + j] = !trusted || (wrong && USES_SPEEDS) ? R(NAN) : !wrong ? v : usable(derived) ? clip(derived, -top, top) : 0;
    clean &= !(wrong && USES_SPEEDS);
  }
  return clean;
}

/* Whether a value is within a state's limits; an angle with a narrow range is so on any turn. */
static int is_within(int i, real value, real low, real high) {
  if (i < P && wraps(i) && high - low < TURN) value -= turns_in(value - (low + high) / 2);
  return !(value < low || value > high);
}

/* ---- Command ---- */

/* Put the error and its rate into g. A reference that is too far away is dragged along. */
static void compare(state *s, const real *x) {
  real (*present)[P] = s->rows[PRESENT], errors[P], known[P];
  s->is_leashed = 0;
  EACH(j, P) {
    errors[j] = way_between(j, x[j], present[0][j]);
    const real rate = USES_SPEEDS ? x[N - P + j] - present[1][j] : (errors[j] - s->error[j]) / DT;
    s->g[1][j] = usable(rate) ? rate : 0;
    s->is_leashed |= size_of(errors[j]) > LEASH[j];
  }
  real excess = 1;
  EACH(j, P) {
    known[j] = usable(errors[j]) ? errors[j] : 0;
    s->leashed[j] = sign_of(known[j]) * most(size_of(known[j]) - LATE * size_of(present[1][j]), 0) / LEASH[j];
    excess = most(excess, size_of(s->leashed[j]) / DRAG);
  }
  EACH(j, P) { /* all joints alike, to keep the path */
    const real way = known[j] * (1 - 1 / excess);
    s->error[j] = errors[j] - way, s->g[0][j] = known[j] - way;
    if (way == 0) continue;
    EACH(k, ROWS) s->rows[k][0][j] += way;
    if (s->goal == STAY) s->end[j] += way;
    s->unsettled = ROWS;
  }
}

/* The command that the reference needs where it will act; and how far each joint slides there. */
static void feed_forward(state *s, real *u, real *sliding, pose *at, real motion[3][P]) {
  real features[FEATURES][P];
  EACH(i, 3) EACH(k, 2 * ROWS) {
    const real tap = TAPS[2 * ROWS * i + k];
    /* Counted from the present, so that a far position costs no digits. */
    if (tap != 0) EACH(j, P) motion[i][j] += tap * (s->rows[k / 2][k % 2][j] - (k % 2 ? 0 : s->rows[PRESENT][0][j]));
  }
  EACH(j, P) {
    motion[0][j] += s->rows[PRESENT][0][j] + s->late * (motion[1][j] + s->late * motion[2][j] / 2);
    motion[1][j] += s->late * motion[2][j];
  }
  take_pose(at, motion[0], s->carried);
  find_features(features, at, motion[1], motion[2]);
  EACH(j, P) {
    const real fading = combined(features, FADES, FADING, j);
    s->faded[j] = s->has_faded ? fading + KEPT * (s->faded[j] - fading) : fading;
    u[j] = combined(features, LASTING, FEATURES, j) + (fading - s->faded[j]);
    if (INTERFACE == POSITION) u[j] += motion[0][j];
    sliding[j] = size_of(features[DIRECTION][j]);
  }
  s->has_faded = 1;
}

/* By how much a joint's loop runs slower: after an oscillation, or to keep within the rate limit. */
static real slowing_of(const state *s, const pose *at, int j) {
  real column[P];
  if (!SLOWS) return s->slowed;
  inertia_column(column, at, j);
  const real squared = size_of(STEADY[j]), jerk = RATE * RATES[j] / size_of(column[j]);
  const real by_error = MATH(cbrt)(size_of(s->g[0][j]) * squared / jerk * MATH(sqrt)(squared));
  return most(most(by_error, MATH(sqrt)(size_of(s->g[1][j]) * squared / jerk)), s->slowed);
}

/* The largest step from which a position command stops within some room. */
static real stoppable(int j, real room) {
  const real brake = BRAKING * JOLTS[j];
  room = most(room, 0);
  return usable(room) ? least(MATH(sqrt)(brake * brake / 4 + 2 * brake * room) - brake / 2, room) : room;
}

/* Keep a command within its range, its rate and its acceleration. The first has only a range. */
static void apply(state *s, int j, real wanted) {
  const real previous = s->applied[j], low = COMMANDS[j], high = COMMANDS[P + j];
  real u = wanted;
  if (s->commanded && SMOOTH) {
    const real gap = s->wanted[j] - previous;
    real step = wanted - s->wanted[j] + sign_of(gap) * stoppable(j, size_of(gap));
    step = clip(step, -stoppable(j, previous - low), stoppable(j, high - previous));
    u = previous + clip(step, s->change[j] - JOLTS[j], s->change[j] + JOLTS[j]);
  }
  if (s->commanded) u = clip(u, previous - RATES[j] * DT, previous + RATES[j] * DT);
  s->wanted[j] = wanted, s->applied[j] = clip(u, low, high);
  s->change[j] = s->commanded ? s->applied[j] - previous : 0;
}

/* Add to a joint's integral, as far as a real load could need. */
static void integrate(state *s, int j, int moved, real slowing, real sliding) {
  real *integral = &s->g[INTEGRAL][j];
  /* A joint that stands still, or is beyond its leash, shows no load. It may be blocked. */
  if (moved && size_of(s->leashed[j]) < 1) s->resting[j] = *integral;
  /* An integrator also rests while it would push further into a limit. */
  real sum = *integral + ((s->wanted[j] - s->applied[j]) * s->g[0][j] >= 0 ? DT / slowing * s->g[0][j] : 0);
  sum = clip(sum, most(s->resting[j] - WINDOW[j], -MOST[j]), least(s->resting[j] + WINDOW[j], MOST[j]));
  /* What it gathers against dry friction is dropped in motion, where the model gives that. */
  const real stuck = clip(s->stuck[j] + (sum - *integral) * (1 - sliding), -STICTION[j], STICTION[j]);
  *integral = sum - stuck * sliding, s->stuck[j] = stuck * (1 - sliding);
}

/* u = u_model + scaling(q) S g. Tell whether that is finite. */
static int command(state *s, const real *x, real *feedback, int *moved) {
  real model[P], w[P], sliding[P], slowing[P], motion[3][P] = {{0}}, total = 0;
  pose at;
  compare(s, x);
  feed_forward(s, model, sliding, &at, motion);
  EACH(j, P) {
    slowing[j] = slowing_of(s, &at, j);
    s->g[0][j] /= slowing[j] * slowing[j], s->g[1][j] /= slowing[j];
  }
  EACH(j, P) {
    w[j] = 0;
    EACH(k, KOOPMAN_BLOCKS) w[j] += dot(GAIN + (j * KOOPMAN_BLOCKS + k) * P, s->g[k], P);
    feedback[j] = w[j];
  }
  if (INTERFACE == EFFORT) inertial(feedback, &at, w);
  EACH(j, P) total += size_of(model[j] + feedback[j]);
  if (!usable(total)) return 0;
  memmove(s->g + 3, s->g + 2, sizeof s->g[0] * (KOOPMAN_BLOCKS - 4));
  EACH(j, P) {
    /* With no feedback, no speed but zero stands still. */
    const int stands = INTERFACE == VELOCITY && !s->unsettled && !usable(s->error[j]);
    apply(s, j, stands ? 0 : model[j] + feedback[j]);
    s->g[2][j] = w[j], feedback[j] = s->applied[j] - model[j];
    moved[j] = size_of(x[j] - s->place[j]) > STILL[j];
    if (moved[j]) s->place[j] = x[j], s->awake = WAKING + 1;
  }
  if (s->awake > WAKING) memcpy(s->planned, motion + 1, sizeof s->planned);
  s->awake -= s->awake > 0;
  if (LOADS) watch_loads(s, x, &at);
  EACH(j, P) integrate(s, j, moved[j], slowing[j], sliding[j]);
  s->commanded = 1;
  return 1;
}

/* Forget the motion, and stay where the robot is next measured. The integrals go back to rest. */
static void release(state *s) {
  s->begun = s->is_leashed = s->has_faded = s->known = 0;
  EACH(j, P) {
    EACH(k, INTEGRAL) s->g[k][j] = k < 2 ? 0 : STEADY[P + j] * s->resting[j];
    s->g[INTEGRAL][j] = s->resting[j], s->stuck[j] = 0;
    s->error[j] = R(NAN), s->place[j] = INFINITY, s->watch[j].stood = 0, s->watch[j].taken_at = R(NAN);
  }
  aim(s, STAY);
}

/* Take whole turns off a joint that turns without end, so that they cost no digits. */
static void unwind(state *s) {
  EACH(j, ANGLES ? P : 0) {
    const real turns = wraps(j) && !usable(HIGH[j] - LOW[j]) ? turns_in(s->rows[PRESENT][0][j]) : 0;
    EACH(k, ROWS) s->rows[k][0][j] -= turns;
    s->end[j] -= turns, s->watch[j].middle[1] -= turns, s->watch[j].taken_at -= turns;
  }
}

/* ---- Watch ---- */

/* Whether a joint stands still at the end of its leash, or keeps moving against its command. */
static int stalls(state *s, const int *moved) {
  int stood = 0, pushed = 0;
  EACH(j, P) {
    const real leashed = s->leashed[j], q = s->rows[PRESENT][0][j] + s->error[j];
    real *taken_at = &s->watch[j].taken_at;
    s->watch[j].stood = size_of(leashed) > 1 && !moved[j] ? s->watch[j].stood + 1 : 0;
    stood |= s->watch[j].stood > PATIENCE;
    *taken_at = size_of(leashed) < R(0.99) * DRAG ? R(NAN) : usable(*taken_at) ? *taken_at : q;
    pushed |= (q - *taken_at) * sign_of(leashed) > DRAG * LEASH[j];
  }
  if (stood) release(s);
  return stood || pushed;
}

/* Note the load and the integrals now and then. What a block adds to the load is undone. */
static void keep_the_calm(state *s) {
  int is_calm = s->force <= QUIET * CONTACT_FORCE;
  EACH(j, P) {
    if (R(s->watch[j].stood) * DT > BLOCKED) carry(s, s->calm[0]);
    is_calm &= size_of(s->error[j]) < QUIET / 2 * LEASH[j];
  }
  s->since_calm += R(s->since_calm) * DT < CALM_APART;
  if (!is_calm || R(s->since_calm) * DT < CALM_APART) return;
  memcpy(s->calm[0], s->calm[1], sizeof s->calm[0]);
  memcpy(s->calm[1], s->load, sizeof s->load);
  memcpy(s->calm[1] + 4, s->g[INTEGRAL], sizeof s->g[0]);
  s->since_calm = 0;
}

/* Let go of the error, and back away from a contact. */
static void give_way(state *s) {
  aim(s, STAY);
  EACH(j, P) {
    EACH(k, ROWS) s->rows[k][0][j] += usable(s->error[j]) ? s->error[j] : 0;
    const real q = s->rows[PRESENT][0][j];
    s->end[j] = clip(q + s->way_out[j], least(LOW[j], q), most(HIGH[j], q));
    s->resting[j] = s->g[INTEGRAL][j] = s->calm[0][4 + j], s->error[j] = 0;
    for (int k = 2; k < INTEGRAL; k++) s->g[k][j] = STEADY[P + j] * s->resting[j];
  }
  s->is_leashed = 0, s->fault = KOOPMAN_CONTACT;
  prepare(s, s->end);
  carry(s, s->calm[0]);
}

/* Note a joint's error, reference and feedback. After a block of three thirds, return how far its
 * swing is beyond a calm one. */
static real swing_of(state *s, int j, const real *values) {
  const int ends_third = s->watched % (BLOCK / 3) == 0;
  real *sizes = s->watch[j].least;
  int *turns = s->watch[j].turns;
  EACH(k, 3) {
    const real away = (usable(values[k]) ? values[k] : 0) - s->watch[j].middle[k];
    turns[k] += sign_of(away) * R(s->watch[j].side[k]) < 0;
    s->watch[j].side[k] = (int)sign_of(away), s->watch[j].sum[k] += away, s->watch[j].squares[k] += away * away;
    if (!ends_third) continue;
    const real mean = s->watch[j].sum[k] / R(BLOCK / 3);
    const real size = MATH(sqrt)(most(s->watch[j].squares[k] / R(BLOCK / 3) - mean * mean, 0));
    sizes[k] = s->watched == BLOCK / 3 ? size : least(sizes[k], size);
    s->watch[j].sum[k] = s->watch[j].squares[k] = 0, s->watch[j].side[k] = 0, s->watch[j].middle[k] += mean;
  }
  if (s->watched < BLOCK) return 0;
  /* A reference that goes to and fro may leave an error of its own size. */
  real swing = (sizes[0] - (turns[1] >= TO_AND_FRO ? sizes[1] : 0)) / CALM[j];
  if (turns[1] < TO_AND_FRO) swing = most(swing, sizes[2] / CALM[P + j]);
  swing = turns[0] >= TO_AND_FRO ? swing : 0;
  EACH(k, 3) turns[k] = 0;
  return swing;
}

/* Whether the robot has swung for two blocks, or wildly for one. If so, the feedback that holds it is slowed. */
static int oscillates(state *s, const real *feedback) {
  int found = 0;
  s->watched++;
  EACH(j, P) {
    const real values[3] = {s->error[j], s->rows[PRESENT][0][j], feedback[j]};
    const real swing = swing_of(s, j, values), before = s->watch[j].swing;
    found |= swing > WILD || (least(swing, before) > 1 && swing > DECAY * before);
    if (s->watched == BLOCK) s->watch[j].swing = swing;
  }
  s->watched %= BLOCK;
  if (found) s->slowed = least(SLOWER * s->slowed, MOST_SLOWED);
  EACH(j, found ? P : 0) s->watch[j].swing = 0;
  return found;
}

/* ---- The calls ---- */

static void latch(state *s, int fault) {
  if (!s->fault) s->fault = fault, koopman_hold(s);
}

/* Write the command: the last one if the robot is controlled or held, and else the safe one. */
static int answer(state *s, real *u, int status) {
  if (!KOOPMAN_HOLDS && (s->fault || !s->commanded)) memcpy(u, SAFE, sizeof s->applied);
  else if (s->commanded) memcpy(u, s->applied, sizeof s->applied);
  return s->fault ? s->fault : status;
}

void koopman_reset(state *s) {
  memset(s, 0, sizeof *s);
  s->detect_stalls = 1, s->slowed = 1, s->count = MEMORY;
  EACH(j, P) s->readings[j].last = s->readings[j].good = s->told[0][j] = R(NAN), s->asked[j] = HOME[j];
  release(s);
  aim(s, SET_POINT);
}

void koopman_hold(state *s) {
  if (s->goal != STAY) aim(s, STAY);
}

int koopman_move_to(state *s, const real *reference) {
  int same = s->goal == SET_POINT;
  if (!reference) return KOOPMAN_BAD_REFERENCE;
  EACH(j, P) {
    if (!usable(reference[j]) || !is_within(j, reference[j], STATES[j], STATES[N + j])) return KOOPMAN_BAD_REFERENCE;
    same &= reference[j] == s->asked[j];
  }
  memcpy(s->asked, reference, sizeof s->asked);
  if (!same && !s->fault) aim(s, SET_POINT);
  return KOOPMAN_OK;
}

int koopman_track(state *s, const real *position, const real *velocity, const real *acceleration) {
  const real *given[3] = {position, velocity ? velocity : REST, acceleration ? acceleration : REST};
  int is_new = s->goal != STREAM;
  if (!position) return KOOPMAN_BAD_REFERENCE;
  EACH(j, P) {
    /* A robot that stands just beyond a limit may be told to stay there. */
    const real q = on_turn(j, position[j], position[j]), here = s->readings[j].good;
    const int stays = size_of(way_between(j, q, here)) < STILL[j] && size_of(q - clip(q, LOW[j], HIGH[j])) < SLACK[j];
    if (!stays && !(LOW[j] <= q && q <= HIGH[j])) return KOOPMAN_BAD_REFERENCE;
    EACH(k, 3) {
      if (!usable(given[k][j])) return KOOPMAN_BAD_REFERENCE;
      is_new |= given[k][j] != s->told[k][j];
    }
  }
  EACH(k, 3) memcpy(s->told[k], given[k], sizeof s->told[k]);
  s->is_fresh |= is_new; /* whatever its speed says, a sample that is repeated stands still */
  if (s->goal != STREAM && !s->fault) aim(s, STREAM);
  return s->lags ? KOOPMAN_LAGGING : KOOPMAN_OK;
}

real koopman_payload(const state *s) { return s->load[0]; }

int koopman_step(state *s, const real *measured, real *u) {
  real x[N], feedback[P];
  int moved[P], placed = 1;
  const int good = screen(s, x, measured);
  if (s->missed >= (s->measured ? MOST_MISSED : FIRST_MISSED)) latch(s, KOOPMAN_TIMEOUT);
  s->missed = good ? 0 : s->missed + !s->fault, s->measured |= good;
  EACH(i, N) if (!is_within(i, x[i], TOLERATED[i], TOLERATED[N + i])) latch(s, KOOPMAN_OUTSIDE_LIMITS);
  EACH(j, P) placed &= usable(x[j]);
  if ((s->fault && !(KOOPMAN_HOLDS && s->commanded)) || (!s->begun && !(s->commanded ? placed : good)))
    return answer(s, u, KOOPMAN_BAD_MEASUREMENT);

  if (!s->begun) begin(s, x);
  unwind(s);
  if (s->goal != STREAM) approach(s);
  else if (follow(s)) latch(s, KOOPMAN_STALL);
  if (!command(s, x, feedback, moved)) {
    release(s);
    return answer(s, u, KOOPMAN_BAD_MEASUREMENT);
  }
  if (LOADS) keep_the_calm(s);
  if (LOADS && !s->fault && s->force > CONTACT_FORCE) give_way(s);
  if (s->detect_stalls && stalls(s, moved)) latch(s, KOOPMAN_STALL);
  if (oscillates(s, feedback)) {
    latch(s, KOOPMAN_OSCILLATION);
    s->fault = KOOPMAN_OSCILLATION; /* which is also the cause of a fault just before */
  }
  return answer(s, u, !good ? KOOPMAN_BAD_MEASUREMENT : s->lags ? KOOPMAN_LAGGING : KOOPMAN_OK);
}
