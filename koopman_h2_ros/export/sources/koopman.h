/* A controller, exported by koopman-h2. Compile koopman.c with it, and link libm.
 *
@ABOUT@
 */
#ifndef KOOPMAN_H
#define KOOPMAN_H

#ifdef __cplusplus
extern "C" {
#endif

@SIZES@

/* What a call returns. A fault lasts until koopman_reset, and the command is then the safe one. */
enum {
  KOOPMAN_OK = 0,
  KOOPMAN_BAD_REFERENCE = 1,   /* not finite, or outside the limits; it is not taken */
  KOOPMAN_BAD_MEASUREMENT = 2, /* not finite, or not possible; the next good one resumes */
  KOOPMAN_OUTSIDE_LIMITS = 3,  /* a fault: a state is outside its limits */
  KOOPMAN_TIMEOUT = 4,         /* a fault: bad measurements for five periods, and 0.25 s */
  KOOPMAN_STALL = 5,           /* a fault: the plant does not answer its commands */
  KOOPMAN_OSCILLATION = 6,     /* a fault: it keeps swinging */
  KOOPMAN_CONTACT = 7,         /* a fault: the last link has met a force beyond contact_force */
  KOOPMAN_LAGGING = -1         /* no fault: it is behind what koopman_track asks for */
};

/* All that changes. The caller owns it, and may set the first two after a reset. */
typedef struct {
  int detect_stalls;
  koopman_real late; /* seconds by which commands act later than in the tuning; joints allow for it */

@STATE@} koopman_state;

/* Forget everything. Unless told otherwise, the plant will go to the operating point. */
void koopman_reset(koopman_state *s);

/* Brake, and stay there. After a reset: stay where the first measurement finds the plant. */
void koopman_hold(koopman_state *s);

/* Go to a set-point of KOOPMAN_HELD values. Giving the same one again changes nothing. */
int koopman_move_to(koopman_state *s, const koopman_real *reference);

/* Follow a reference that moves. Call this before each step, with KOOPMAN_HELD values each, or NULL
 * for a velocity or acceleration of zero. Without a new call, the last position is held. */
int koopman_track(koopman_state *s, const koopman_real *position, const koopman_real *velocity,
                  const koopman_real *acceleration);

/* Turn KOOPMAN_STATES measured values into KOOPMAN_INPUTS commands, once every KOOPMAN_DT seconds.
 * Where the safe command is to hold and the plant has not been measured yet, u is not written. */
int koopman_step(koopman_state *s, const koopman_real *x, koopman_real *u);

/* The kilograms that the last link carries, as estimated under max_payload; else 0. */
koopman_real koopman_payload(const koopman_state *s);

#ifdef __cplusplus
}
#endif

#ifdef KOOPMAN_TABLES /* The rest is for koopman.c alone. */
@TABLES@
#endif
#endif
