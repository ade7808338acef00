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

/* What a call returns. With any but the first two, the command is the safe one. */
enum {
  KOOPMAN_OK = 0,
  KOOPMAN_BAD_REFERENCE = 1,   /* not finite, or outside the limits; the motion goes on */
  KOOPMAN_BAD_MEASUREMENT = 2, /* not finite, or the law overflows; the next good one resumes */
  KOOPMAN_OUTSIDE_LIMITS = 3,  /* this and the next two last until koopman_reset */
  KOOPMAN_TIMEOUT = 4,         /* bad measurements for five periods, and a quarter of a second */
  KOOPMAN_STALL = 5            /* the plant does not answer its commands */
};

/* All that changes. The caller owns it, and may set detect_stalls to 0 after a reset. */
typedef struct {
  int detect_stalls;

  int fault, missed, commanded, measured, droop_known;
  int goal, age, moving, steered, foreseen, begun, past_known, expecting, was_far, homing;
  int kind; /* which tables steer the reference model; -1 while the goal goes into the gain */
  long lingered, still_for[KOOPMAN_KEPT + KOOPMAN_INPUTS];
  /* Rows of states and inputs, the present first: the plant's, and the reference model's. */
  koopman_real past[KOOPMAN_ROWS][KOOPMAN_WIDTH], model[KOOPMAN_ROWS][KOOPMAN_WIDTH];
  koopman_real applied[KOOPMAN_INPUTS], safe[KOOPMAN_INPUTS], droop[KOOPMAN_INPUTS];
  koopman_real target[3][KOOPMAN_STATES]; /* the goal, its speed and its acceleration */
  koopman_real wanted[KOOPMAN_KEPT], end[KOOPMAN_KEPT], way[2][KOOPMAN_KEPT];
  koopman_real z[KOOPMAN_Z], found[KOOPMAN_KNOTS + 1][KOOPMAN_STATES];
  koopman_real limits[2][KOOPMAN_COLUMNS], bounds[2][KOOPMAN_COLUMNS], fence[2][KOOPMAN_COLUMNS];
  koopman_real restful[2][KOOPMAN_WIDTH], rest[KOOPMAN_WIDTH];
  koopman_real predicted[KOOPMAN_CHECKS], answer[KOOPMAN_CHECKS];
  koopman_real deviation[KOOPMAN_OBSERVABLES], integrals[KOOPMAN_INTEGRALS + 1];
  koopman_real expected[KOOPMAN_STATES], mean_error[KOOPMAN_STATES], offset[KOOPMAN_WIDTH];
  koopman_real places[KOOPMAN_KEPT], errors_then[KOOPMAN_KEPT][KOOPMAN_STATES];
} koopman_state;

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
 * Where the safe command is to hold the position and none has been measured yet, u is not written. */
int koopman_step(koopman_state *s, const koopman_real *x, koopman_real *u);

#ifdef __cplusplus
}
#endif

#ifdef KOOPMAN_TABLES /* The rest is for koopman.c alone. */
@TABLES@
#endif
#endif
