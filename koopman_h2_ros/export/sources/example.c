/* How the controller is used. Each line of the standard input is a measurement, and each line of
 * the output its command. On a robot, a timer calls the loop's body every KOOPMAN_DT seconds.
 *
 *   cc -O2 example.c koopman.c -lm
 */
#include <stdio.h>

#include "koopman.h"

static koopman_state controller; /* static, since it may be large for a stack */

static int measure(koopman_real *x) {
  for (int i = 0; i < KOOPMAN_STATES; i++) {
    double value;
    if (scanf("%lf", &value) != 1) return 0;
    x[i] = (koopman_real)value;
  }
  return 1;
}

int main(void) {
  koopman_real x[KOOPMAN_STATES], u[KOOPMAN_INPUTS] = {0};
  koopman_reset(&controller);
  koopman_hold(&controller); /* koopman_move_to or koopman_track may follow at any time */
  while (measure(x)) {
    const int status = koopman_step(&controller, x, u);
    for (int i = 0; i < KOOPMAN_INPUTS; i++) printf("%g ", (double)u[i]);
    printf("(status %d)\n", status);
  }
  return 0;
}
