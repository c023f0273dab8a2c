"""What each nonlinear atom and each constraint becomes."""
