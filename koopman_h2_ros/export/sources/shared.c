/* The step u = u_model + S (g - g_model), with its limits and its checks.
 *
 * This file is the same for every controller of a kind; the sizes and the tables are in the header.
 * It follows the Python package's control/ folder, whose documentation has the method.
 */
#define KOOPMAN_TABLES
#include "koopman.h"

#include <math.h>
#include <string.h>

typedef koopman_real real;
typedef koopman_state state;

enum { N = KOOPMAN_STATES, P = KOOPMAN_INPUTS };

#define R(value) ((real)(value))
#define TURN R(6.283185307179586)
#define EACH(i, count) for (int i = 0; i < (int)(count); i++)

/* ---- Small helpers ---- */

static real least(real a, real b) { return a < b ? a : b; }
static real most(real a, real b) { return a > b ? a : b; }
static real size_of(real a) { return MATH(fabs)(a); }
static real clip(real value, real low, real high) { return least(most(value, low), high); }
static real turns_in(real angle) { return ANGLES ? TURN * MATH(rint)(angle / TURN) : 0; }
static real wrap(real angle) { return angle - TURN * MATH(floor)(angle / TURN + R(0.5)); }
static int wraps(int i) { return ANGLES && WRAPS[i]; }
static int usable(real value) { return size_of(value) < LARGEST; }

static real dot(const real *a, const real *b, int count) {
  real sum = 0;
  EACH(i, count) sum += a[i] * b[i];
  return sum;
}
