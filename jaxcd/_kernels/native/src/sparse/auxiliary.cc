#include "sparse/auxiliary.h"

#include "sparse/search.h"

namespace jaxcd::sparse {
namespace {

// The hard limits of the model, with no objective; in the caller's units, or in the model's.
Model feasible_set(const Model& model, bool unscaled) {
  const Index n = model.entries;
  const auto scale = [&](Index k) { return unscaled ? model.scale[k] : 1; };
  Model set;
  set.reset(n, model.first_square);
  set.epsilon = model.epsilon;
  set.set_matrix([&](auto visit) {
    for (Index i = n; i < model.first_square; ++i) {
      for (Index p = model.pattern.starts[i]; p < model.pattern.starts[i + 1]; ++p) {
        const Index j = model.pattern.index[p];
        visit(i, j, model.values[p] / scale(i) / scale(j));
      }
    }
  });
  for (Index k = 0; k < set.size(); ++k) {
    const double factor = k < n ? scale(k) : 1 / scale(k);
    set.costs[k] = Cost::within(model.costs[k].lower * factor, model.costs[k].upper * factor);
  }
  return set;
}

struct Found {
  Reals v;  // empty if no face was tested
  bool solved;
};

Found search(Model& model, Threads& threads, const Reals* start = nullptr) {
  System system(threads);
  system.attach(model);
  Search search(model, system, -1, kAmpleSteps);
  const bool solved = (start && search.try_face_of(*start)) || search.run(kLongPatience) ||
                      search.is_nearly_solved();
  return {search.best(), solved};
}

// Whether the terms of the gradient at v, or of the squares, are `factor` times their sums.
bool gradient_cancels(const Model& model, const Reals& v, double factor) {
  Reals x(v.begin(), v.begin() + model.entries);
  x.resize(model.size(), 0.0);
  Reals product;
  Reals terms;
  model.multiply(x, product, terms);
  const double slope = largest(model.q);
  const auto cancels = [&](Index begin, Index end) {
    return largest(terms, begin, end) > factor * std::max(slope, largest(product, begin, end));
  };
  return cancels(0, model.entries) || cancels(model.first_square, model.size());
}

// With b = -C'y, any feasible x has 0 = y'C x + b'x <= the sum of each multiplier times its limit.
bool proves_empty(const Model& set, const Reals& v) {
  double sum = 0;
  double rounding = 0;
  const double floor = kEpsilon * largest(v, set.entries, set.size());
  for (Index k = 0; k < set.size(); ++k) {
    Model::Sum multiplier{v[k], std::abs(v[k])};
    if (k < set.entries) {
      multiplier = set.row_times(k, v.data());
      multiplier.value = -multiplier.value;
    }
    if (std::abs(multiplier.value) <= set.allowance(k) * multiplier.terms + floor) {
      if (k < set.entries) rounding += std::abs(multiplier.value * v[k]);
      continue;
    }
    const double limit = multiplier.value > 0 ? set.costs[k].upper : set.costs[k].lower;
    sum += multiplier.value * limit;
    rounding += 4 * set.epsilon * multiplier.terms * std::abs(limit);
  }
  return sum < -rounding;
}

bool has_coupling(const Model& model, Index j) {
  for (Index p = model.pattern.starts[j]; p < model.pattern.starts[j + 1]; ++p) {
    if (model.pattern.index[p] < model.entries && model.values[p] != 0) return true;
  }
  return false;
}

// What an item costs far along a ray.
Cost far_cost(const Model& model, Index k) {
  const Cost& cost = model.costs[k];
  if (k < model.entries && model.diagonal[k] > 0 && !has_coupling(model, k))
    return Cost::within(0, 0);
  return Cost::kinked(cost.lower > -kInfinity ? 0 : -kInfinity, 0,
                      cost.upper < kInfinity ? 0 : kInfinity, cost.below, cost.above);
}

bool entries_can_escape(const Model& model) {
  for (Index j = 0; j < model.entries; ++j) {
    if (!far_cost(model, j).is_fixed()) return true;
  }
  return false;
}

// Minimise |d|^2 / 2 + the slope of f along d, over the rays of the set with P d = 0.
Model steepest_ray(const Model& model) {
  Model ray = flat_moves(model);
  for (Index k = 0; k < model.size(); ++k) ray.costs[k] = far_cost(model, k);
  std::copy_n(model.q.begin(), model.entries, ray.q.begin());
  equilibrate(ray);
  return ray;
}

}  // namespace

Model flat_moves(const Model& model) {
  const Index n = model.entries;
  const Index size = model.size();
  Model moves;
  moves.reset(n, size + n);
  moves.epsilon = model.epsilon;
  moves.set_matrix([&](auto visit) {
    for (Index j = 0; j < n; ++j) {
      if (model.diagonal[j] != 0) visit(size + j, j, model.diagonal[j]);
      for (Index p = model.pattern.starts[j]; p < model.pattern.starts[j + 1]; ++p) {
        const Index i = model.pattern.index[p];
        visit(i < n ? size + i : i, j, model.values[p]);
      }
    }
  });
  for (Index j = 0; j < n; ++j) {
    moves.diagonal[j] = 1;
    moves.costs[size + j] = Cost::within(0, 0);
  }
  return moves;
}

// The multipliers of the least squares of the violations are such a proof, if there is one.
bool is_proved_empty(const Model& model, Threads& threads, const Reals& near) {
  if (model.first_square == model.entries) return false;
  Model set = feasible_set(model, false);
  std::fill(set.diagonal.begin() + set.entries, set.diagonal.end(), -1.0);
  Reals start(near.begin(), near.begin() + set.entries);
  start.resize(set.size(), 0.0);
  const Found found = search(set, threads, &start);
  return !found.v.empty() && proves_empty(set, found.v);
}

bool has_falling_ray(const Model& model, Threads& threads) {
  if (!entries_can_escape(model)) return false;
  Model ray = steepest_ray(model);
  const Reals v = search(ray, threads).v;
  if (v.empty()) return false;
  const double length = largest(v, 0, ray.entries);
  double slope = 0;
  double terms = 0;
  for (Index k = 0; k < ray.size(); ++k) {
    const Cost& cost = ray.costs[k];
    const auto [value, size] =
        k < ray.entries ? Model::Sum{v[k], std::abs(v[k])} : ray.row_times(k, v.data());
    const double outside = Interval{cost.lower, cost.upper}.distance(value);
    if (outside > 2 * ray.allowance(k) * size + kEpsilon * length) return false;
    const double own = value > 0 ? cost.above : cost.below;
    slope += value * (ray.q[k] + own);
    terms += size * (std::abs(ray.q[k]) + std::abs(own));
  }
  const bool is_noise = length <= 1e3 * kEpsilon * largest(ray.q);
  return !is_noise && slope < -16 * ray.epsilon * terms;
}

bool is_suspiciously_large(const Model& model, const Reals& v) {
  const double slope = largest(model.q);
  if (slope == 0 || !entries_can_escape(model)) return false;
  if (1e3 * model.epsilon * largest(v, 0, model.entries) > slope) return true;
  return gradient_cancels(model, v, model.is_single() ? 1e2 : 1e8);
}

bool project(const Model& model, Threads& threads, Reals& v) {
  const Index n = model.entries;
  Model set = feasible_set(model, true);
  for (Index j = 0; j < n; ++j) {
    set.diagonal[j] = 1;
    set.q[j] = -v[j] * model.scale[j];
  }
  equilibrate(set);
  Reals start(set.size(), 0.0);
  for (Index j = 0; j < n; ++j) {
    const Interval bounds{set.costs[j].lower, set.costs[j].upper};
    start[j] = bounds.clip(v[j] * model.scale[j] / set.scale[j]);
  }
  const Found found = search(set, threads, &start);
  if (!found.solved) return false;
  for (Index j = 0; j < n; ++j) v[j] = found.v[j] * set.scale[j] / model.scale[j];
  return true;
}

}  // namespace jaxcd::sparse
