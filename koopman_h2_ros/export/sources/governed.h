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
  koopman_real limits[2][KOOPMAN_COLUMNS], bounds[2][KOOPMAN_COLUMNS], goal_bounds[2][KOOPMAN_COLUMNS];
  koopman_real inside[2][KOOPMAN_WIDTH], clear[2][KOOPMAN_WIDTH], rest_limits[2][KOOPMAN_WIDTH];
  koopman_real rest[KOOPMAN_WIDTH], strays[2][KOOPMAN_STATES];
  koopman_real predicted[KOOPMAN_CHECKS], answer[KOOPMAN_CHECKS];
  koopman_real deviation[KOOPMAN_OBSERVABLES], integrals[KOOPMAN_INTEGRALS + 1];
  koopman_real expected[KOOPMAN_STATES], mean_error[KOOPMAN_STATES], offset[KOOPMAN_WIDTH];
  koopman_real places[KOOPMAN_KEPT], errors_then[KOOPMAN_KEPT][KOOPMAN_STATES];
