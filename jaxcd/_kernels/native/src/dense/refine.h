// Iterative refinement of a point on its face, which the fast methods end with.
#pragma once

#include "dense/point.h"

namespace jaxcd::dense {

// The default test allows this many roundings of the data.
inline constexpr double kRoundings = 16;

// What the fast methods ask of an equation, against its own terms. Float data are solved far beyond
// their own precision, so that large terms hide no error.
inline double fast_tolerance(const Model& model) { return std::max(8 * kEps, model.eps * 0x1p-16); }

// The size of a step in x and in the duals of the rows, in equilibrated units.
double step_size(const Model& model, const double* step);

// Add the step to x and to the duals of the rows. What is left below `noise`, in equilibrated
// units, is the trace of a zero and becomes one: an equation made of such traces would never
// balance.
void take_step(const double* step, double noise_in_x, double noise_in_duals, Point& point);

// What the evaluated point leaves of the equations of its face: the force, then the change.
void find_load(const Point& point, double* out);

// Whether x is so nearly a direction without curvature that its length may be due to rounding.
inline bool may_be_a_ray(const Point& point) {
  return point.energy < 16 * point.model.eps * point.energy_terms;
}

// `solver.solve(load, step)` is an approximate inverse of the system on the point's face. True if
// the point ends evaluated and optimal. `work` has room for two values for each constraint.
//
// For least squares a small gradient is not enough. The residual is taken through A, and a point is
// accepted only once Newton's correction is negligible, or so small that a second would be.
template <class Solver>
bool refine(Solver& solver, Point& point, double* work) {
  constexpr int kRounds = 4;
  const Model& model = point.model;
  double *load = work, *step = work + model.count;
  bool settled = !model.squares;
  for (int round = 0;; ++round) {
    point.clamp();
    point.evaluate(true);
    const double tolerance = fast_tolerance(model) * (round < 2 ? 1 : 2);
    const bool passes = point.is_stationary(tolerance) && point.is_feasible(tolerance);
    if (passes && settled) return true;
    if (round == kRounds) return false;
    point.balance_entries();
    find_load(point, load);
    solver.solve(load, step);
    if (model.squares) {
      const double moved = max_norm(step, model.unit, model.width);
      const double size = max_norm(point.value, model.unit, model.width);
      if (passes && moved <= 4 * tolerance * size) return true;
      settled = moved <= 1e-10 * size;
    }
    const double noise = 0x1p-30 * step_size(model, step);
    take_step(step, noise, noise, point);
  }
}

}  // namespace jaxcd::dense
