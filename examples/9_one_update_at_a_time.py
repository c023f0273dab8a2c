"""Classic ADMM on a lasso in one variable, one block update at a time.

Lesson: each update moves along its own axis, to the lowest contour of the augmented Lagrangian that
it can reach. The multiplier's step leaves the point where it is and moves the contours, until their
lowest point has x = z.
"""

import cvxpy as cp
import matplotlib.pyplot as plt

import cvxadmm

plt.style.use("cvxadmm.slides")
print(__doc__)

x, z = cp.Variable(name="x", value=-0.5), cp.Variable(name="z", value=-1.0)
lasso = cp.Problem(cp.Minimize(cp.square(x - 2) / 2 + cp.abs(z)), [x - z == 0])
options = {"blocks": "variables", "rho": 1, "max_iter": 5, "warm_start": True}

print(f"{'iteration':>9}{'x':>9}{'z':>9}{'y':>9}")
for step in cvxadmm.iterate(lasso, "admm", textbook=True, **options):
    print(f"{step.iteration:9}{step.x[0][0]:9.4f}{step.x[1][0]:9.4f}{step.y[0]:9.4f}")

animation = cvxadmm.animate(lasso, "admm", coordinates=(x, z), **options)
animation.save("one_update.gif")  # or "one_update.html", which has a slider
