/* ==== Any plant: a forward model under a reference governor ====
 *
 * A "signal" is a state or an input. The reference model's values are measured from the operating
 * point, ZERO.
 */

enum { W = KOOPMAN_WIDTH, M = KOOPMAN_KEPT };
enum { C = KOOPMAN_COLUMNS, G = KOOPMAN_OBSERVABLES, KNOTS = KOOPMAN_KNOTS, BRIDGE = 5 };
enum { HOME, STAY, SET_POINT, STREAM };    /* goals */
enum { STRAIGHT = -1, STEPS, TRACKING };   /* kinds of move */
enum { LINEAR, TANH, SINE, COSINE, GAUSS }; /* kinds of factor */

/* A dot product of long rows: four sums side by side do not wait for each other. */
static real long_dot(const real *a, const real *b, int count) {
  real sums[4] = {0, 0, 0, 0};
  EACH(i, count / 4) {
    sums[0] += a[0] * b[0], sums[1] += a[1] * b[1], sums[2] += a[2] * b[2], sums[3] += a[3] * b[3];
    a += 4, b += 4;
  }
  EACH(i, count % 4) sums[0] += a[i] * b[i];
  return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

/* out = table * z, for some columns of a table that is stored column after column. It goes by fours,
 * which compilers turn into vector instructions. */
static void multiply(real *out, const entry *table, const real *row_units, int rows,
                     const real *z, const real *column_units, int columns) {
  EACH(i, rows) out[i] = 0;
  for (int j = 0; j < columns; j += 4) {
    const entry *c[4];
    real v[4];
    EACH(k, 4) {
      const int own = j + k < columns ? j + k : j;
      c[k] = table + own * rows, v[k] = own == j + k ? z[own] * column_units[own] : 0;
    }
#define ROW(i) out[i] + (v[0] * R(c[0][i]) + v[1] * R(c[1][i])) + (v[2] * R(c[2][i]) + v[3] * R(c[3][i]))
    for (int i = 0; i < rows; i += 4) {
      const real first = ROW(i), second = ROW(i + 1), third = ROW(i + 2), fourth = ROW(i + 3);
      out[i] = first, out[i + 1] = second, out[i + 2] = third, out[i + 3] = fourth;
    }
  }
  EACH(i, rows) out[i] *= row_units[i];
}

/* The larger of a share so far, and that of an effect which takes back an excess. */
static real needed(real share, real excess, real effect) {
  return excess * effect < 0 ? most(share, -excess / effect) : share;
}

/* ---- Histories ---- */

static void fill(real rows[][W], const real *row) {
  EACH(k, KOOPMAN_ROWS) EACH(i, W) rows[k][i] = row[i];
}

static void age(real rows[][W]) { memmove(rows + 1, rows, sizeof(real) * W * (KOOPMAN_ROWS - 1)); }

/* The states from now back, and then the inputs from the last step back. */
static void window(real *out, real rows[][W], int delays) {
  EACH(k, delays + 1) EACH(i, N) *out++ = rows[k][i] - ZERO[i];
  EACH(k, delays) EACH(i, P) *out++ = rows[k + 1][N + i] - ZERO[N + i];
}

/* The same for a plant that rests at some signals. */
static void at_rest(real *out, const real *signals, int delays) {
  EACH(k, delays + 1) EACH(i, N) *out++ = signals[i];
  EACH(k, delays) EACH(i, P) *out++ = signals[N + i];
}

/* ---- Limits ---- */

static real limited(int i, real wanted, real previous, const real *reach) {
  return clip(clip(wanted, previous - reach[i], previous + reach[i]), LOW[N + i], HIGH[N + i]);
}

/* How far the limits of a signal lie from their stated place, on the turn of a value. */
static real limits_turned(int i, real value) {
  const int narrow = i < N && wraps(i) && HIGH[i] - LOW[i] < TURN;
  return narrow ? turns_in(value - (LOW[i] + HIGH[i]) / 2) : 0;
}

static int inside(const real *x) {
  EACH(i, N) {
    const real value = x[i] - limits_turned(i, x[i]);
    if (!(LOW[i] <= value && value <= HIGH[i])) return 0;
  }
  return 1;
}

/* A goal's state on the nearest turn, or on that within the limits. */
static real on_turn(const state *s, int i, real target) {
  const real x = s->model[0][i], range = HIGH[i] - LOW[i];
  if (!wraps(i) || (TURN <= range && usable(range))) return target;
  return target - turns_in(target - (range < TURN ? (LOW[i] + HIGH[i]) / 2 + limits_turned(i, x) : x));
}

/* ---- Nonlinear terms: those of the observables g, and those of the reference model ---- */

/* Each term is a product of factors, and each factor a function of one entry of v, or of two. */
static void evaluate(const struct terms *t, const real *v, real *out) {
  real factors[FACTORS + 1];
  EACH(k, t->factors) {
    const int f = t->first_factor + k, kind = FACTOR_KINDS[f];
    const real minus = FACTOR_MINUS[f] < 0 ? 0 : v[FACTOR_MINUS[f]];
    const real z = (v[FACTOR_ENTRIES[f]] - minus + FACTOR_SHIFTS[f]) * FACTOR_GAINS[f];
    factors[k] = HAS_TANH && kind == TANH     ? MATH(tanh)(z)
                 : HAS_SIN && kind == SINE    ? MATH(sin)(z)
                 : HAS_COS && kind == COSINE  ? MATH(cos)(z)
                 : HAS_GAUSS && kind == GAUSS ? MATH(exp)(-z * z)
                                              : z;
  }
  factors[t->factors] = 1;
  EACH(k, t->count) out[k] = 1;
  EACH(d, t->degree) EACH(k, t->count) out[k] *= factors[INDICES[t->places + d * t->count + k]];
}

/* Write the nonlinear terms of the history in g after it. */
static void lift(real *g) {
  if (G == DEPTH) return;
  evaluate(&OF_THE_LAW, g, g + DEPTH);
  EACH(k, G - DEPTH) g[DEPTH + k] -= ORIGIN[k];
}

/* ---- The reference model ---- */

static const struct tables *tables(const state *s) { return &KINDS[s->kind]; }
static real *references(state *s) { return s->z + tables(s)->depth; }
static real *residuals(state *s) { return references(s) + tables(s)->references * M; }

static real distance(const real *held) {
  real found = 0;
  EACH(j, M) found = most(found, size_of(held[j] / SPANS[KEPT[j]]));
  return found;
}

/* One signal of the rest for some held states and a residual; either may be absent. */
static real rest_of(const struct tables *t, int i, const real *held, const real *residual) {
  const real *row = NUMBERS + t->rest + i * (M + N);
  return (held ? dot(row, held, M) : 0) + (residual ? dot(row + M, residual, N) : 0);
}

/* What the lifted model adds to its linear part, at some entries; of its own terms, a share. */
static void residual_at(const struct tables *t, real *out, real *entries, real share) {
  const int count = t->entries - ANGLES;
  real turns[ANGLES + 1] = {0}, terms[TERMS + 1] = {0};
  EACH(a, ANGLES) turns[a] = turns_in(entries[count + a]);
  EACH(e, count) {
    const real value = entries[e] - dot(NUMBERS + t->turned + e * ANGLES, turns, ANGLES);
    entries[e] = clip(value, BOX_LOW[e], BOX_HIGH[e]);
  }
  EACH(i, N) out[i] = NUMBERS[t->constant + i];
  if (count) {
    evaluate(&OF_THE_MODEL, entries, terms);
    EACH(i, N) out[i] += long_dot(EFFECTS + i * TERMS, terms, TERMS);
    EACH(i, N) out[i] -= long_dot(NUMBERS + t->slope + i * t->entries, entries, count);
  }
  EACH(i, N) out[i] = share * out[i] + dot(NUMBERS + t->turning + i * ANGLES, turns, ANGLES);
}

/* On the way to the operating point the residual fades, which leaves u = S g. */
static real fade(const state *s) {
  real away[M];
  EACH(j, M) away[j] = s->z[KEPT[j]] - s->end[j];
  return s->homing ? least(1, distance(away) / NEAR) : 1;
}

/* The residual for the history in z and an input. */
static void residual_now(state *s, real *out, const real *u) {
  const struct tables *t = tables(s);
  real entries[ENTRIES + 1];
  EACH(e, t->entries) {
    const int at = INDICES[t->entry + e];
    entries[e] = at < t->depth ? s->z[at] : u[at - t->depth] - ZERO[N + at - t->depth];
  }
  residual_at(t, out, entries, fade(s));
}

/* The references under which the model brakes at least cost. */
static void braking(state *s, real *out) {
  const struct tables *t = tables(s);
  EACH(r, t->references * M) {
    const real *row = NUMBERS + t->stop + r * (t->depth + N);
    out[r] = dot(row, s->z, t->depth) + dot(row + t->depth, residuals(s), N);
  }
}

/* Note where a move ends, s->end: it may stop short of there, and not overshoot. */
static void note_the_end(state *s) {
  real step[M];
  EACH(c, C) s->goal_bounds[0][c] = -INFINITY, s->goal_bounds[1][c] = INFINITY;
  EACH(j, M) {
    const real origin = s->model[0][KEPT[j]] - ZERO[KEPT[j]];
    s->way[0][j] = least(origin, s->end[j]), s->way[1][j] = most(origin, s->end[j]);
    step[j] = s->end[j] - origin;
  }
  EACH(j, M * (s->kind == STEPS)) {
    const int i = KEPT[j];
    if (size_of(step[j]) > INSIDE * distance(step) * SPANS[i])
      s->goal_bounds[step[j] > 0][i] = clip(s->end[j] + SLACK * step[j], s->inside[0][i], s->inside[1][i]);
  }
}

/* Have one kind of tables take over the motion, as if it were to come to rest. */
static void start(state *s, int kind, int homing) {
  s->kind = kind, s->homing = homing;
  const struct tables *t = tables(s);
  EACH(i, W) {
    const real moved = limits_turned(i, s->model[0][i]) - ZERO[i];
    const real low = s->limits[0][i] = LOW[i] + moved, high = s->limits[1][i] = HIGH[i] + moved;
    EACH(side, 2) s->inside[side][i] = s->limits[side][i] * (1 - INSIDE) + INSIDE * clip(0, low, high);
  }
  EACH(i, P) s->limits[0][W + i] = -MODEL_REACH[i], s->limits[1][W + i] = MODEL_REACH[i];
  window(s->z, s->model, t->delays);
  EACH(j, M) s->end[j] = 0;
  note_the_end(s);
  residual_now(s, s->found[0], s->model[1] + N);
  EACH(k, t->residuals) EACH(i, N) residuals(s)[k * N + i] = s->found[k + 1][i] = s->found[0][i];
  braking(s, references(s));
}

/* Narrow the states' limits, so that the plant beside the model stays within them too. */
static void keep_clear(state *s) {
  EACH(side, 2) EACH(i, W) s->clear[side][i] = s->limits[side][i];
  EACH(side, 2) EACH(i, N) {
    const real way = size_of(s->limits[side][i] - clip(0, s->limits[0][i], s->limits[1][i]));
    const real clearance = STRAYS * s->strays[side][i] + NOISE_CLEARANCE[i];
    s->clear[side][i] -= R(2 * side - 1) * least(clearance, MOST_CLEARANCE * way);
  }
  EACH(side, 2) EACH(i, W) s->rest_limits[side][i] = clip(s->inside[side][i], s->clear[0][i], s->clear[1][i]);
}

/* Draw the wanted references inside the limits, and note the rest that they end in. */
static void draw_inside(state *s, real *wanted, int final) {
  const struct tables *t = tables(s);
  const real *push = residuals(s) + (t->residuals - 1) * N, *last = wanted + (t->references - 1) * M;
  real ends[2][M], excess[W];
  EACH(side, 2) EACH(j, M) ends[side][j] = s->rest_limits[side][KEPT[j]];
  EACH(k, t->references) EACH(j, M) wanted[k * M + j] = clip(wanted[k * M + j], ends[0][j], ends[1][j]);
  if (final) { /* a Newton step towards the nearest rest that the other limits allow */
    EACH(i, W) {
      const real rest = rest_of(t, i, last, push);
      excess[i] = rest - clip(rest, s->rest_limits[0][i], s->rest_limits[1][i]);
    }
    EACH(j, M) {
      const real back = dot(NUMBERS + t->retreat + j * W, excess, W);
      const real low = least(s->way[0][j], ends[1][j]), high = most(s->way[1][j], ends[0][j]);
      EACH(k, t->references) wanted[k * M + j] = clip(wanted[k * M + j] - back, low, high);
    }
  }
  EACH(i, W) s->rest[i] = rest_of(t, i, last, push);
}

/* The limits less the headroom, which is counted from the rests on the way. */
static void set_bounds(state *s, const real *wanted) {
  const struct tables *t = tables(s);
  const real *shares = NUMBERS + t->shares;
  real here[M];
  EACH(j, M) here[j] = s->z[KEPT[j]];
  EACH(i, W) {
    real rests[2];
    rests[0] = rests[1] = rest_of(t, i, here, residuals(s));
    EACH(k, t->references) {
      const int knot = t->references == t->residuals ? k : t->residuals - 1;
      const real rest = rest_of(t, i, wanted + k * M, residuals(s) + knot * N);
      rests[0] = least(rests[0], rest), rests[1] = most(rests[1], rest);
    }
    EACH(side, 2) {
      const real out = R(2 * side - 1), rest = clip(rests[side], s->rest_limits[0][i], s->rest_limits[1][i]);
      const real known = most(out * (NUMBERS[t->known + side * W + i] - rest), SPANS[i]);
      const real way = least(out * (s->clear[side][i] - rest), known), load = i < N ? 0 : out * s->offset[i];
      s->bounds[side][i] = rest + out * clip(way - load, (1 - MOST_CLEARANCE) * way, way) * shares[i];
    }
  }
  EACH(side, 2) EACH(i, P) s->bounds[side][W + i] = s->limits[side][W + i] * shares[W + i];
}

/* Predict the watched signals at each checked step, for some entries of z. */
static void predict(const state *s, real *out, const real *z, int first, int count) {
  const struct tables *t = tables(s);
  multiply(out, ENTRIES_OF_TABLES + t->prediction + first * KOOPMAN_CHECKS, NUMBERS + t->prediction_units,
           KOOPMAN_CHECKS, z, NUMBERS + t->z_units + first, count);
}

/* Predict the model's whole motion, once in a step. With nothing to govern, few steps need it. */
static void foresee(state *s) {
  if (!s->foreseen) predict(s, s->predicted, s->z, 0, tables(s)->width);
  s->foreseen = 1;
}

static void move_references(state *s, const real *change, real share) {
  EACH(r, tables(s)->references * M) references(s)[r] += share * change[r];
  EACH(r, KOOPMAN_CHECKS) s->predicted[r] += share * s->answer[r];
}

/* A trajectory's references shift only roughly. If they turn out too bold, it brakes. */
static void brake_if_bold(state *s, real *change) {
  const struct tables *t = tables(s);
  real share = 0;
  int bold = 0;
  foresee(s);
  EACH(k, STEPS_AHEAD) EACH(w, WATCHED) {
    const real value = s->predicted[k * WATCHED + w];
    bold |= value != clip(value, s->bounds[0][WATCH[w]], s->bounds[1][WATCH[w]]);
  }
  if (!bold) return;
  braking(s, change);
  EACH(r, KNOTS * M) change[r] -= references(s)[r];
  predict(s, s->answer, change, t->depth, KNOTS * M);
  EACH(k, STEPS_AHEAD) EACH(w, WATCHED) {
    const real value = s->predicted[k * WATCHED + w];
    const real excess = value - clip(value, s->bounds[0][WATCH[w]], s->bounds[1][WATCH[w]]);
    share = needed(share, excess, s->answer[k * WATCHED + w]);
  }
  move_references(s, change, least(SMOOTHING_OF_MOVES, share));
}

/* The reference governor: go as far towards the wanted references as the prediction allows. */
static int govern(state *s, const real *change) {
  real worst = 1;
  if (dot(change, change, tables(s)->references * M) == 0) return 1;
  foresee(s);
  predict(s, s->answer, change, tables(s)->depth, tables(s)->references * M);
  EACH(w, WATCHED) {
    const int c = WATCH[w];
    const real low = most(s->bounds[0][c], s->goal_bounds[0][c]), high = least(s->bounds[1][c], s->goal_bounds[1][c]);
    EACH(k, STEPS_AHEAD) {
      const real value = s->predicted[k * WATCHED + w], answer = s->answer[k * WATCHED + w];
      const real gap = most(answer > 0 ? high - value : value - low, 0) + CREEP[c];
      if (size_of(answer) > worst * gap) worst = size_of(answer) / gap;
    }
  }
  move_references(s, change, 1 / worst);
  return worst == 1;
}

/* Whether the model has come to the end of its move. */
static int arrived(state *s) {
  real away[N], held[M], furthest = 0;
  for (int k = 1; k >= 0; k--) EACH(i, N) {
    away[i] = s->model[k][i] - ZERO[i] - s->rest[i];
    furthest = most(furthest, size_of(away[i]) / SPANS[i]);
  }
  EACH(j, M) held[j] = away[KEPT[j]];
  s->lingered = distance(held) < NEAR / 2 ? s->lingered + (s->lingered <= RESPONSE) : 0;
  return furthest <= NEAR / 10 || s->lingered > RESPONSE;
}

/* Ask the gentler tables of set-points, which share the state with those of trajectories, where
 * they would stop. They take over if `may`, and if the states then stay within their limits. */
static void try_gently(state *s, int homing, int may, real *stop) {
  real z[KOOPMAN_Z], found[KNOTS + 1][N];
  memcpy(z, s->z, sizeof z);
  memcpy(found, s->found, sizeof found);
  start(s, STEPS, homing);
  memcpy(stop, references(s), sizeof(real) * M);
  s->foreseen = 0;
  foresee(s);
  EACH(k, STEPS_AHEAD) EACH(w, WATCHED_STATES) {
    const real value = s->predicted[k * WATCHED + w];
    may &= value == clip(value, s->limits[0][WATCH[w]], s->limits[1][WATCH[w]]);
  }
  if (may) return;
  s->kind = TRACKING;
  memcpy(s->z, z, sizeof z);
  memcpy(s->found, found, sizeof found);
}

/* Give s->wanted to the tables that are to make the move. */
static void aim_the_model(state *s) {
  const int kind = s->goal == STREAM ? TRACKING : STEPS;
  int homing = kind == STEPS;
  real stop[M];
  EACH(i, N) homing &= s->target[0][i] == ZERO[i];
  if (s->kind == TRACKING && kind == STEPS) try_gently(s, homing, 1, stop);
  else if (s->kind != kind) start(s, kind, homing);
  memcpy(s->end, s->wanted, sizeof s->end);
  s->homing = homing && s->kind == STEPS;
  note_the_end(s);
}

/* Choose the reference model's present input. */
static void steer(state *s) {
  real wanted[KNOTS * M], change[KNOTS * M];
  int final = 1;
  s->steered = 1;
  if (s->kind == STRAIGHT) return;
  if (s->kind == TRACKING && s->goal != STREAM) aim_the_model(s);
  const struct tables *t = tables(s);
  EACH(j, M) {
    const int going = s->goal == STREAM && !s->age;
    const real speed = going ? s->target[1][KEPT[j]] : 0, push = going ? s->target[2][KEPT[j]] : 0;
    EACH(k, t->references) wanted[k * M + j] = s->wanted[j] + AHEAD[k] * speed + AHEAD[KNOTS + k] * push;
    final &= speed == 0 && push == 0;
  }
  window(s->z, s->model, t->delays);
  keep_clear(s);
  draw_inside(s, wanted, final);
  set_bounds(s, wanted);
  s->foreseen = 0;
  if (s->kind == TRACKING) brake_if_bold(s, change);
  /* Where a limit far ahead holds a trajectory back, its near part gets a second turn. */
  EACH(turn, 1 + s->kind) {
    EACH(r, t->references * M) change[r] = (turn ? TAPER[r / M] : 1) * (wanted[r] - references(s)[r]);
    if (govern(s, change)) break;
  }
  EACH(i, P) {
    const real command = dot(NUMBERS + t->command + i * t->width, s->z, t->width) + ZERO[N + i];
    s->model[0][N + i] = limited(i, command, s->model[1][N + i], MODEL_REACH);
  }
  if (!final) s->lingered = 0;
  if (s->moving && final && arrived(s)) s->moving = 0;
}

/* Move each of some columns one step along its knots. */
static void shift_knots(real *values, const real *weights, int columns) {
  EACH(j, columns) {
    real old[KNOTS];
    EACH(k, KNOTS) old[k] = values[k * columns + j];
    EACH(k, KNOTS) values[k * columns + j] = dot(weights + k * KNOTS, old, KNOTS);
  }
}

/* Take the reference model to its next step. Once the move is over, the residual changes slowly. */
static void advance_model(state *s) {
  real before[N], now[N], entries[ARGUMENTS + 4];
  s->age = 1;
  if (s->kind == STRAIGHT) return;
  const struct tables *t = tables(s);
  const real share = fade(s);
  memcpy(before, s->found[0], sizeof before);
  multiply(entries, ENTRIES_OF_TABLES + t->arguments, NUMBERS + t->argument_units, t->argument_rows,
           s->z, NUMBERS + t->z_units, t->width);
  EACH(k, t->residuals + 1) {
    if (k) residual_at(t, now, entries + (k - 1) * t->entries, share);
    else residual_now(s, now, s->model[0] + N);
    EACH(i, N) s->found[k][i] = s->moving ? now[i] : s->found[k][i] + SMOOTHING_OF_MOVES * (now[i] - s->found[k][i]);
  }
  age(s->model);
  EACH(i, N) { /* The mean over three steps keeps a fitted model from ringing, and delays nothing. */
    const real *row = NUMBERS + t->linear + i * (t->depth + P);
    real next = dot(row, s->z, t->depth) + (before[i] + 2 * s->found[0][i] + s->found[1][i]) / 4;
    EACH(j, P) next += row[t->depth + j] * (s->model[0][N + j] - ZERO[N + j]);
    s->model[0][i] = next + ZERO[i];
  }
  if (t->references > 1) shift_knots(references(s), REFERENCE_SHIFT, M);
  if (t->residuals > 1) shift_knots(residuals(s), RESIDUAL_SHIFT, N);
  EACH(k, t->residuals) EACH(i, N) {
    real *residual = residuals(s) + k * N + i;
    *residual += NUMBERS[t->relaxation] * (s->found[k + 1][i] - *residual);
  }
}

/* ---- Goals ---- */

/* Without a reference model, a goal goes straight into the gain, with the input that holds it. */
static void go_straight(state *s) {
  real rest[W] = {0}, g[G], drift[N];
  EACH(i, N) rest[i] = wraps(i) ? wrap(s->target[0][i] - ZERO[i]) : s->target[0][i] - ZERO[i];
  at_rest(g, rest, DELAYS);
  lift(g);
  EACH(i, N) drift[i] = dot(PREDICTOR + i * (G + P), g, G) - rest[i];
  EACH(i, P) rest[N + i] = dot(STEADY + i * N, drift, N);
  EACH(i, W) rest[i] += ZERO[i];
  fill(s->model, rest);
  s->kind = STRAIGHT, s->moving = 0;
}

/* Take up s->target as a goal. Before the first measurement, it is only noted. */
static void aim(state *s, int goal) {
  s->goal = goal, s->moving = 1, s->steered = s->age = 0;
  if (goal != STREAM) s->lingered = 0;
  if (!s->begun) return;
  if (!HAS_TABLES || (!HAS_MODEL && goal != STREAM)) {
    go_straight(s);
    return;
  }
  EACH(j, M) s->wanted[j] = on_turn(s, KEPT[j], s->target[0][KEPT[j]]) - ZERO[KEPT[j]];
  aim_the_model(s);
}

/* Start the reference model at rest where the plant is. */
static void begin(state *s, const real *x) {
  const struct tables *t = &KINDS[STEPS];
  real away[M], residual[N] = {0}, rest[W] = {0}, found[N], entries[ENTRIES + 1];
  EACH(j, M) away[j] = x[KEPT[j]] - ZERO[KEPT[j]];
  if (HAS_TABLES && (s->goal != HOME || (STATE_LIMITS && distance(away) > NEAR))) {
    EACH(pass, 6) {
      EACH(i, W) rest[i] = rest_of(t, i, away, residual);
      EACH(e, t->entries) entries[e] = rest[INDICES[t->signal + e]];
      residual_at(t, found, entries, 1);
      EACH(i, N) residual[i] += (pass ? NUMBERS[t->relaxation] : 1) * (found[i] - residual[i]);
    }
  }
  EACH(i, W) rest[i] += ZERO[i];
  fill(s->model, rest);
  s->begun = 1, s->kind = STRAIGHT;
  if (s->goal == STAY) memcpy(s->target[0], HAS_TABLES ? rest : x, sizeof s->target[0]);
  aim(s, s->goal);
}

/* Put a caller's values into whole states; tell whether they are all usable. */
static int spread(real *whole, const real *values, const real *others) {
  int good = 1;
  EACH(i, N) whole[i] = others ? others[i] : 0;
  EACH(j, values ? KOOPMAN_HELD : 0) good &= usable(whole[GIVEN[j]] = values[j]);
  return good;
}

void koopman_reset(state *s) {
  memset(s, 0, sizeof *s);
  s->detect_stalls = HAS_MODEL, s->kind = STRAIGHT;
  memcpy(s->target[0], ZERO, sizeof s->target[0]);
  memcpy(s->safe, SAFE, sizeof s->safe);
  EACH(j, M) s->places[j] = INFINITY;
  aim(s, HOME);
}

void koopman_hold(state *s) {
  if (s->begun && !(s->kind != STRAIGHT && (s->moving || s->goal == STREAM))) return;
  if (s->begun) {
    real stop[M];
    const int kind = s->kind;
    try_gently(s, 0, 0, stop);
    if (kind == STEPS) start(s, STEPS, 0);
    memcpy(s->target[0], s->model[0], sizeof s->target[0]);
    EACH(j, M) s->target[0][KEPT[j]] = stop[j] + ZERO[KEPT[j]];
  }
  aim(s, STAY);
}

int koopman_move_to(state *s, const real *reference) {
  real target[N];
  int same = s->goal == SET_POINT;
  if (!reference || !spread(target, reference, ZERO) || !inside(target)) return KOOPMAN_BAD_REFERENCE;
  EACH(i, N) same &= target[i] == s->target[0][i];
  memcpy(s->target[0], target, sizeof target);
  if (!same) aim(s, SET_POINT);
  return KOOPMAN_OK;
}

int koopman_track(state *s, const real *position, const real *velocity, const real *acceleration) {
  real target[3][N];
  if (!position || !spread(target[0], position, ZERO) || !spread(target[1], velocity, NULL) ||
      !spread(target[2], acceleration, NULL))
    return KOOPMAN_BAD_REFERENCE;
  memcpy(s->target, target, sizeof target);
  aim(s, STREAM);
  return KOOPMAN_OK;
}

/* ---- The feedback ---- */

/* What the integrators add to an input. */
static real integral_term(const state *s, int i) {
  return dot(GAIN + i * (G + KOOPMAN_INTEGRALS) + G, s->integrals, KOOPMAN_INTEGRALS);
}

/* The law's input, with s->deviation = g - g_model. Tell whether it is finite. */
static int law_input(state *s, real *wanted) {
  real *plant = s->deviation, model[G];
  int good = 1;
  window(plant, s->past, DELAYS);
  window(model, s->model, DELAYS);
  EACH(i, N) {
    if (!wraps(i)) continue;
    const real turns = turns_in(model[i]);
    EACH(k, DELAYS + 1) model[k * N + i] -= turns;
    plant[i] = model[i] + wrap(plant[i] - model[i]);
    EACH(k, DELAYS) plant[(k + 1) * N + i] -= turns_in(plant[(k + 1) * N + i] - plant[k * N + i]);
  }
  lift(plant);
  lift(model);
  EACH(i, G) plant[i] -= model[i];
  EACH(i, P) {
    wanted[i] = s->model[0][N + i] + dot(GAIN + i * (G + KOOPMAN_INTEGRALS), plant, G) + integral_term(s, i);
    good &= isfinite(wanted[i]) != 0;
  }
  return good;
}

/* Take the model a share of the way to the plant, and plan on from there. */
static void drag(state *s, real share) {
  real stop[KNOTS * M];
  EACH(i, W) {
    const real load = i < N ? 0 : integral_term(s, i - N);
    EACH(k, KOOPMAN_ROWS) {
      const real gap = s->past[k][i] - s->model[k][i] - load;
      s->model[k][i] += share * (i < N && wraps(i) ? wrap(gap) : gap);
    }
  }
  window(s->z, s->model, tables(s)->delays);
  braking(s, stop);
  EACH(r, tables(s)->references * M) references(s)[r] += share * (stop[r] - references(s)[r]);
  note_the_end(s);
  s->moving = 1;
  steer(s);
}

/* Drag the model as far to a plant that was pushed as it takes to keep the limits, and by `at_most`.
 * Tell whether an input's limit was at stake. */
static int give_way(state *s, const real *wanted, const real *previous, real at_most) {
  real for_states = 0, for_inputs = 0;
  foresee(s);
  EACH(k, STEPS_AHEAD) EACH(w, WATCHED_STATES) {
    const int i = WATCH[w];
    const real recovery = dot(RECOVERY + (k * WATCHED_STATES + w) * DEPTH, s->deviation, DEPTH);
    const real value = s->predicted[k * WATCHED + w] + recovery;
    const real low = (s->limits[0][i] + s->bounds[0][i]) / 2, high = (s->limits[1][i] + s->bounds[1][i]) / 2;
    for_states = needed(for_states, value - clip(value, low, high), -recovery);
  }
  EACH(i, P) {
    const real feedback = wanted[i] - s->model[0][N + i] - integral_term(s, i);
    for_inputs = needed(for_inputs, wanted[i] - limited(i, wanted[i], previous[i], REACH), -feedback);
  }
  const real share = least(most(for_states, for_inputs), at_most);
  if (share > 0) drag(s, share);
  return for_inputs > 0;
}

/* Compare the measurement with what the last deviation should have become, and find the load. */
static void observe(state *s, const real *feedback, real *load) {
  EACH(i, N) {
    const real *row = PREDICTOR + i * (G + P);
    const real error = wraps(i) ? wrap(s->past[0][i] - s->expected[i]) : s->past[0][i] - s->expected[i];
    if (s->expecting) s->mean_error[i] += FOLLOWING * (clip(error, -WILD[i], WILD[i]) - s->mean_error[i]);
    s->expected[i] = s->model[0][i] + dot(row, s->deviation, G) + dot(row + G, feedback, P);
  }
  s->expecting = 1;
  EACH(i, P) load[i] = -dot(LOAD + i * N, s->mean_error, N);
}

/* An integrator rests while it would push further into a limit, and holds no more than the load needs. */
static void integrate(state *s, const real *wanted, int stuck) {
  EACH(j, KOOPMAN_INTEGRALS) {
    const real step = stuck ? 0 : R(KOOPMAN_DT) * s->deviation[GIVEN[j]];
    const real need = dot(SETTLED + j * N, s->mean_error, N);
    real further = 0, *sum = s->integrals + j;
    EACH(i, P) further += (wanted[i] - s->applied[i]) * GAIN[i * (G + KOOPMAN_INTEGRALS) + G + j];
    if (further * step <= 0) *sum += step;
    if (HAS_MODEL) *sum = clip(*sum, least(need, 0) - SPARE[j], most(need, 0) + SPARE[j]);
  }
}

/* ---- The checks ---- */

static int sign_of(real value) { return (value > 0) - (value < 0); }

/* Count the steps with one sign, since a loop that swings to and fro is no stall. */
static int lasts(long *steps, int sign) {
  *steps = sign * (1 + (sign * *steps > 0 ? sign * *steps : 0));
  return sign * *steps > PATIENCE;
}

/* Whether a state stands still, or an input is at its limit, with the command's effect missing. */
static int stalled(state *s, const real *x, const real *load) {
  int found = 0, any_pinned = 0;
  EACH(i, P) {
    const int pinned = (s->applied[i] > PINNED[P + i]) - (s->applied[i] < PINNED[i]);
    found |= lasts(s->still_for + M + i, load[i] * R(pinned) > ABSENT[i] ? pinned : 0);
    any_pinned |= pinned;
  }
  EACH(j, M) {
    real worst = 0;
    if (size_of(x[KEPT[j]] - s->places[j]) > STILL[j]) {
      s->places[j] = x[KEPT[j]];
      memcpy(s->errors_then[j], s->mean_error, sizeof s->mean_error);
    }
    EACH(i, N) {
      const real share = (s->mean_error[i] - s->errors_then[j][i]) / UNANSWERED[i];
      if (size_of(share) > size_of(worst)) worst = share;
    }
    const int urged = any_pinned || size_of(s->deviation[KEPT[j]]) > URGED[j];
    found |= lasts(s->still_for + j, urged && size_of(worst) >= 1 ? sign_of(worst) : 0);
  }
  return found;
}

/* For commands that are positions, the safe one keeps the plant where it is measured. */
static void note_place(state *s, const real *x) {
  EACH(i, P) {
    const int at = PLACES[i];
    const real range = HIGH[N + i] - LOW[N + i], middle = (LOW[N + i] + HIGH[N + i]) / 2;
    const real place = x[at] - (wraps(at) && usable(range) ? turns_in(x[at] - middle) : 0);
    const real droop = s->applied[i] - place, lead = s->model[0][N + i] - s->model[0][at];
    const real expected = lead - (wraps(at) && usable(range) ? turns_in(lead) : 0);
    const int is_near = usable(range) && size_of(droop - expected) < DROOP * range;
    if (s->commanded && s->begun && !s->moving)
      s->droop[i] = is_near ? s->droop[i] + SMOOTHING * (droop - s->droop[i]) : expected;
    s->safe[i] = clip(place + s->droop[i], LOW[N + i], HIGH[N + i]);
  }
  s->droop_known = 1;
}

static int give_safe(state *s, real *u, int status) {
  if (status == KOOPMAN_BAD_MEASUREMENT) s->missed++;
  else s->fault = status;
  if (HOLDS && !s->droop_known) return status;
  EACH(i, P) u[i] = s->applied[i] = s->safe[i];
  s->commanded = 1;
  return status;
}

/* Make up for the steps that had no good measurement. */
static void bridge(state *s, const real *x) {
  real last[N];
  const int is_old = s->age;
  memcpy(last, s->past[1], sizeof last);
  s->past_known &= s->missed <= BRIDGE, s->expecting = 0;
  EACH(k, s->missed < BRIDGE ? s->missed : (int)BRIDGE) {
    EACH(i, N) {
      const real change = wraps(i) ? wrap(x[i] - last[i]) : x[i] - last[i];
      s->past[0][i] = last[i] + change * R(k + 1) / R(s->missed + 1);
    }
    memcpy(s->past[0] + N, s->applied, sizeof s->applied);
    age(s->past);
    if (!s->steered) steer(s);
    advance_model(s);
    s->age = is_old; /* the newest values of a stream are for the step to come */
    steer(s);
  }
}

real koopman_payload(const state *s) {
  (void)s;
  return 0;
}

int koopman_step(state *s, const real *x, real *u) {
  real wanted[P], feedback[P], load[P], away[M], total = 0, apart = 0;
  const real *previous = s->commanded ? s->applied : s->safe;
  const int fresh = !s->begun;
  int stuck = 0;
  if (s->fault) return give_safe(s, u, s->fault);
  if (s->missed >= (s->measured ? MOST_MISSED : FIRST_MISSED)) return give_safe(s, u, KOOPMAN_TIMEOUT);
  EACH(i, N) total += size_of(x[i]);
  if (!usable(total)) return give_safe(s, u, KOOPMAN_BAD_MEASUREMENT);
  if (!inside(x)) return give_safe(s, u, KOOPMAN_OUTSIDE_LIMITS);
  if (HOLDS) note_place(s, x);
  if (fresh) begin(s, x);
  else if (s->missed) bridge(s, x);
  if (!s->steered) steer(s);

  memcpy(s->past[0], x, sizeof(real) * N);
  if (!s->past_known) {
    memcpy(s->past[0] + N, s->model[1] + N, sizeof(real) * P);
    fill(s->past, s->past[0]);
  }
  s->missed = 0, s->measured = 1;
  if (!law_input(s, wanted)) {
    s->begun = !fresh;
    return give_safe(s, u, KOOPMAN_BAD_MEASUREMENT);
  }
  EACH(i, N) apart = most(apart, size_of(s->deviation[i]) / (NEAR * SPANS[i]));
  if (s->kind != STRAIGHT && apart > 1 && s->was_far) { /* one wild measurement is no push */
    stuck = give_way(s, wanted, previous, 1 - 1 / apart);
    if (!law_input(s, wanted)) return give_safe(s, u, KOOPMAN_BAD_MEASUREMENT);
  }
  s->was_far = apart > 1;
  EACH(i, P) {
    s->applied[i] = limited(i, wanted[i], previous[i], REACH);
    s->past[0][N + i] = s->applied[i], feedback[i] = s->applied[i] - s->model[0][N + i];
  }
  s->commanded = 1;

  advance_model(s);
  observe(s, feedback, load);
  integrate(s, wanted, stuck);
  age(s->past);
  s->past_known = 1;
  EACH(i, W) s->offset[i] += FOLLOWING * ((i < N ? s->deviation[i] : load[i - N]) - s->offset[i]);
  EACH(side, 2) EACH(i, N)
    s->strays[side][i] = most(R(2 * side - 1) * s->offset[i], (1 - FORGETTING * FOLLOWING) * s->strays[side][i]);
  if (s->goal == STREAM) s->steered = 0; /* its next values are about to come */
  else steer(s);
  if (s->detect_stalls && stalled(s, x, load)) return give_safe(s, u, KOOPMAN_STALL);
  memcpy(u, s->applied, sizeof s->applied);
  EACH(j, M) away[j] = x[KEPT[j]] - s->target[0][KEPT[j]];
  EACH(j, M) away[j] = wraps(KEPT[j]) ? wrap(away[j]) : away[j];
  return s->goal == STREAM && distance(away) > NEAR ? KOOPMAN_LAGGING : KOOPMAN_OK;
}
