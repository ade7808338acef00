  int fault, missed, measured, commanded, begun, goal, unsettled;
  /* The reference: q and v of each period, from the newest to the present. */
  koopman_real rows[KOOPMAN_ROWS][2][KOOPMAN_INPUTS];
  koopman_real asked[KOOPMAN_INPUTS], end[KOOPMAN_INPUTS], accelerations[KOOPMAN_INPUTS], used;
  /* koopman_track's q, v and a: the last ones given, the speed that the last step took, and
   * its acceleration through a lag. */
  koopman_real told[3][KOOPMAN_INPUTS], told_speed[KOOPMAN_INPUTS], told_push[KOOPMAN_INPUTS];
  int is_fresh, has_waited, lags;
  /* Rows of e, e', the past w, and the integrals. */
  koopman_real g[KOOPMAN_BLOCKS][KOOPMAN_INPUTS], slowed;
  koopman_real error[KOOPMAN_INPUTS], leashed[KOOPMAN_INPUTS], faded[KOOPMAN_INPUTS];
  koopman_real place[KOOPMAN_INPUTS], resting[KOOPMAN_INPUTS], stuck[KOOPMAN_INPUTS];
  int is_leashed, has_faded;
  koopman_real wanted[KOOPMAN_INPUTS], applied[KOOPMAN_INPUTS], change[KOOPMAN_INPUTS];
  /* Of each joint's readings: the last finite one and the last trusted one, with their ages. */
  struct {
    koopman_real last, good, last_age, good_age;
    int leaps, agreed;
  } readings[KOOPMAN_INPUTS];
  /* The watch over each joint. Its sums are of the error, the reference and the feedback. */
  struct {
    koopman_real taken_at, swing, middle[3], sum[3], squares[3], least[3];
    int stood, side[3], turns[3];
  } watch[KOOPMAN_INPUTS];
  int watched;
  /* The positions and the commands of the last steps, the newest first. */
  koopman_real history[KOOPMAN_HISTORY][2][KOOPMAN_INPUTS], measured_faded[KOOPMAN_INPUTS];
  /* The load as a mass and its first moment, and as a body. The force is in newtons. */
  koopman_real load[4], carried[10], information[4][4], count, surprise, force;
  koopman_real planned[2][KOOPMAN_INPUTS], way_out[KOOPMAN_INPUTS], calm[2][4 + KOOPMAN_INPUTS];
  int known, awake, since_calm;
