// The part of Engine that solves on a given face.
#include "dense/engine.h"
#include "dense/refine.h"

namespace jaxcd::dense {

namespace {

constexpr int kSpreadings = 4;

}  // namespace

bool Engine::solve_on_face() {
  Pivoting& pivoting = made(pivoting_);
  if (model_.softness != nullptr && pivoting.minimise_on_face(point, true) &&
      !may_be_a_ray(point)) {
    return true;
  }
  return (pivoting.minimise_on_face(point, false) && !may_be_a_ray(point)) || solve_exactly();
}

// Dependent rows are related by weights v with v'C = 0 on the free entries. With each row scaled to
// unit length there, the least-squares change and the shortest duals are those orthogonal to every
// v.
bool Engine::solve_exactly() {
  const Index width = model_.width, rows = model_.count - width;
  Exact& exact = made(exact_);
  exact.factorise(point, true);
  const List& dependent = exact.space.dependent();
  work_.reserve(2 * model_.count);
  double *length = work_, *scaled = work_ + rows, *change = point.floor + width;
  clear(length, rows);
  for (Index i = 0; dependent.size() > 0 && i < model_.height; ++i) {
    for (Index j = 0; j < model_.size; ++j) {
      if (!point.is_held(j)) length[i] += model_.rows[i][j] * model_.rows[i][j];
    }
    length[i] = length[i] > 0 ? std::sqrt(length[i]) : 1;
  }

  relations_.reshape(dependent.size(), model_.height);
  bool consistent = true;
  for (Index k = 0; k < dependent.size(); ++k) {
    double* relation = relations_[k];
    exact.space.relation(dependent[k], relation);
    double miss = 0, terms = 0;
    for (Index i = 0; i < model_.height; ++i) {
      if (relation[i] == 0) continue;
      miss += relation[i] * change[i];
      terms += std::abs(relation[i] * change[i]);
      relation[i] *= length[i];
    }
    consistent = consistent && std::abs(miss) <= 2 * kEps * terms;
    for (int pass = 0; pass < 2; ++pass) {
      for (Index l = 0; l < k; ++l) {
        add_multiple(-dot(relations_[l], relation, rows), relations_[l], relation, rows);
      }
    }
    set_multiple(1 / std::sqrt(dot(relation, relation, rows)), relation, relation, rows);
  }
  // Change `values`, which are in units of length to this power, to be orthogonal to the relations.
  const auto project = [&](double* values, bool over_length) {
    clear(scaled, rows);
    const auto unit = [&](Index i) { return over_length ? 1 / length[i] : length[i]; };
    for (Index i = 0; i < model_.height; ++i) {
      if (point.is_held(width + i)) scaled[i] = values[i] * unit(i);
    }
    for (Index k = 0; k < dependent.size(); ++k) {
      const double part = dot(relations_[k], scaled, rows);
      for (Index i = 0; i < model_.height; ++i) {
        if (relations_[k][i] == 0) continue;
        const double left = scaled[i] - part * relations_[k][i];
        scaled[i] = std::abs(left) <= 8 * kEps * std::abs(scaled[i]) ? 0 : left;
        values[i] = scaled[i] / unit(i);
      }
    }
  };
  if (!consistent) {
    project(change, true);
    copy(change, point.ceiling + width, rows);
    for (Index i = width; i < model_.count; ++i) {
      if (point.floor[i] == -kInfinity) point.ceiling[i] = kInfinity;
    }
  }

  const double tolerance = kRoundings * model_.eps;
  for (exact.attempt = 0; exact.attempt < Exact::kAttempts; ++exact.attempt) {
    clear(point.value, width);
    clear(point.dual, model_.count);
    clear(exact.nudge, width);
    exact.solve(point);
    if (dependent.size() > 0) {
      project(point.dual + width, false);
      exact.solve(point);
    }
    for (int round = 0; round < kSpreadings; ++round) {
      point.evaluate(true);
      // The dependent rows follow from the others, but with the rounding of all of them.
      for (const Index i : dependent) point.value[i] = point.floor[i];
      if (point.is_stationary(tolerance) && point.is_feasible(tolerance)) return true;
      if (exact.space.flats() == 0) break;
      // What the force has along a flat step is all left on one entry, whose terms may be small.
      for (Index k = 0; k < exact.space.flats(); ++k) {
        exact.space.flat(k, scaled);
        exact.spread_slope(scaled);
      }
      exact.solve(point);
    }
  }
  return false;
}

}  // namespace jaxcd::dense
