// Equilibration works on logarithms: item k is scaled by 2^e_k.
//
// Sweeps that centre the logarithms of each row and column of C undo the caller's units. Sweeps on
// the largest entries then keep tiny ones from mattering. That leaves one freedom, to scale all
// entries up and all rows down, which sets the size of the objective. Last, a diagonal above 1 is
// brought down to it.
#include <cstring>

#include "sparse/model.h"

namespace jaxcd::sparse {
namespace {

constexpr double kMaxExponent = 300;

double power_of_two(double exponent) {
  const double biased = std::clamp(exponent, -kMaxExponent, kMaxExponent) + 1023.5;
  const std::uint64_t bits = static_cast<std::uint64_t>(biased) << 52U;
  double power = 0;
  std::memcpy(&power, &bits, sizeof(power));
  return power;
}

struct Mean {
  double sum = 0;
  double count = 0;

  void add(double term) {
    sum += term;
    ++count;
  }
  double value() const { return count > 0 ? sum / count : 0; }
};

// Data often hold the rounding of larger numbers where they mean 0.
Mean mean_above_noise(const Reals& logs) {
  Mean mean;
  if (logs.empty()) return mean;
  const double noise = *std::max_element(logs.begin(), logs.end()) - 36;
  for (const double log : logs) {
    if (log > noise) mean.add(log);
  }
  return mean;
}

class Exponents {
 public:
  explicit Exponents(const Model& model) : model_(model), e_(model.size(), 0.0) {
    starts_.reserve(model.size() + 1);
    links_.reserve(model.values.size());
    starts_.push_back(0);
    for (Index k = 0; k < model.size(); ++k) {
      for (Index p = model.pattern.starts[k]; p < model.pattern.starts[k + 1]; ++p) {
        const std::int32_t other = model.pattern.index[p];
        if (model.values[p] == 0 || std::max<Index>(k, other) < model.entries) continue;
        links_.push_back({other, static_cast<float>(rough_log(model.values[p]))});
      }
      starts_.push_back(static_cast<std::int32_t>(links_.size()));
    }
  }

  Reals find() {
    const Index n = model_.entries;
    for (int sweep = 0; sweep < 3; ++sweep) {
      for (Index i = n; i < model_.size(); ++i) centre(i, 0);
      const double level = curvature().value();
      for (Index j = 0; j < n; ++j) centre(j, level);
    }
    for (int sweep = 0; sweep < 2; ++sweep) {
      for (Index i = n; i < model_.size(); ++i) e_[i] -= excess(i);
      for (Index j = 0; j < n; ++j) e_[j] -= excess(j) / 2;
    }
    const double shift = objective_size() / 2;
    for (Index k = 0; k < model_.size(); ++k) e_[k] += k < n ? -shift : shift;
    for (Index k = model_.size() - 1; k >= 0; --k) fit_diagonal(k);
    scale_unlinked();
    return e_;
  }

 private:
  struct Link {
    std::int32_t other;
    float log;
  };

  bool is_linked(Index k) const { return starts_[k + 1] > starts_[k]; }

  void centre(Index k, double level) {
    if (!is_linked(k)) return;
    Mean mean;
    for (Index p = starts_[k]; p < starts_[k + 1]; ++p)
      mean.add(links_[p].log + e_[links_[p].other]);
    if (k < model_.entries && model_.diagonal[k] != 0) {
      mean.add((rough_log(model_.diagonal[k]) - level) / 2);
    }
    e_[k] = -mean.value();
  }

  double excess(Index k) const {
    if (!is_linked(k)) return 0;
    double most = -kInfinity;
    for (Index p = starts_[k]; p < starts_[k + 1]; ++p) {
      most = std::max(most, links_[p].log + e_[links_[p].other]);
    }
    return most + e_[k];
  }

  void fit_diagonal(Index k) {
    const double diagonal = model_.diagonal[k];
    e_[k] -= diagonal == 0 ? excess(k) : std::max(excess(k), rough_log(diagonal) / 2 + e_[k]);
  }

  // Of the diagonal of P, and of the weights of squares.
  Mean curvature() const {
    Mean mean;
    for (Index k = 0; k < model_.size(); ++k) {
      if (model_.diagonal[k] == 0 || !is_linked(k)) continue;
      const double size = rough_log(model_.diagonal[k]) + 2 * e_[k];
      if (k < model_.entries) mean.add(size);
      if (k >= model_.first_square) mean.add(-size);
    }
    return mean;
  }

  struct Sizes {
    Mean slopes, limits;
  };

  Sizes sizes() const {
    Reals slopes;
    Reals forcing;
    Reals others;
    for (Index k = 0; k < model_.size(); ++k) {
      if (!is_linked(k)) continue;
      const Cost& cost = model_.costs[k];
      const double e = k < model_.entries ? e_[k] : -e_[k];
      if (model_.q[k] != 0) slopes.push_back(rough_log(model_.q[k]) + e);
      const double away = Interval{cost.lower, cost.kink}.distance(0);
      const double limit = std::min(cost.lower == 0 ? kInfinity : std::abs(cost.lower),
                                    cost.kink == 0 ? kInfinity : std::abs(cost.kink));
      if (limit < kNoLimit) (away > 0 ? forcing : others).push_back(rough_log(limit) - e);
    }
    // A limit that keeps x from 0 tells its size. Any other may be far from mattering.
    const Mean needed = mean_above_noise(forcing);
    const double far = needed.value() + 16;
    const auto is_far = [&](double log) { return log > far; };
    if (needed.count > 0 && needed.value() > mean_above_noise(others).value() - 44) {
      others.erase(std::remove_if(others.begin(), others.end(), is_far), others.end());
    }
    others.insert(others.end(), forcing.begin(), forcing.end());
    return {mean_above_noise(slopes), mean_above_noise(others)};
  }

  // The ratio of a gradient to a value: the curvature, or the slope over the size of the limits.
  double objective_size() const {
    const Mean curved = curvature();
    if (curved.count >= static_cast<double>(model_.entries)) return curved.value();
    const auto [slopes, limits] = sizes();
    const double linear = slopes.value() - limits.value();
    if (curved.count == 0) return linear;
    if (slopes.count * limits.count == 0) return curved.value();
    const double share = std::sqrt(curved.count / static_cast<double>(model_.entries));
    return std::max(linear, share * curved.value() + (1 - share) * linear);
  }

  // An item that C does not touch goes by its diagonal, or else by its slope.
  void scale_unlinked() {
    double slope = kInfinity;
    for (Index k = 0; k < model_.size(); ++k) {
      if (is_linked(k)) continue;
      if (model_.diagonal[k] != 0) {
        e_[k] = -rough_log(model_.diagonal[k]) / 2;
      } else if (model_.q[k] != 0) {
        if (slope == kInfinity) slope = sizes().slopes.value();
        e_[k] = slope - rough_log(model_.q[k]);
      }
    }
  }

  const Model& model_;
  Reals e_;
  Integers starts_;
  std::vector<Link> links_;
};

}  // namespace

void equilibrate(Model& model) {
  Reals& scale = model.scale;
  scale = Exponents(model).find();
  for (double& entry : scale) entry = power_of_two(entry);
  for (Index k = 0; k < model.size(); ++k) {
    for (Index p = model.pattern.starts[k]; p < model.pattern.starts[k + 1]; ++p) {
      model.values[p] *= scale[k] * scale[model.pattern.index[p]];
    }
    model.diagonal[k] *= scale[k] * scale[k];
    model.q[k] *= scale[k];
    const double of_slope = k < model.entries ? scale[k] : 1 / scale[k];
    const double of_value = k < model.entries ? 1 / scale[k] : scale[k];
    Cost& cost = model.costs[k];
    cost = {cost.lower * of_value, cost.kink * of_value, cost.upper * of_value,
            cost.below * of_slope, cost.above * of_slope};
  }
}

}  // namespace jaxcd::sparse
