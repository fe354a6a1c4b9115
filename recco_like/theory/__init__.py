"""Parameters in, covariances out, in three stages that run at three speeds."""
