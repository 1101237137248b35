#include "large/region.h"

namespace jaxcd::large {

void Region::reset(Index size) {
  lower.assign(size, -kInfinity);
  upper.assign(size, kInfinity);
  weight.assign(size, 0);
  kink.assign(size, 0);
  section.assign(size, -1);
  coefficient.assign(size, 0);
  starts.assign(1, 0);
  members.clear();
  limit.clear();
}

void Region::add_member(Index j, double c) {
  section[j] = static_cast<std::int32_t>(sections());
  coefficient[j] = c;
  members.push_back(static_cast<std::int32_t>(j));
}

void Region::close_section(double value) {
  starts.push_back(static_cast<std::int32_t>(members.size()));
  limit.push_back(value);
}

// An entry that can add to c'x needs a multiplier of at least -g / c, and one that can take from it
// needs at most that.
double Region::multiplier(Index s, const double* x, const double* gradient, const double* scale,
                          const double* allowance, const std::uint8_t* face) const {
  double sum = 0;
  double mass = 0;
  double least = -kInfinity;
  double most = kInfinity;
  for (Index k = starts[s]; k < starts[s + 1]; ++k) {
    const Index j = members[k];
    const double inverse = 1 / coefficient[j];
    const double own = -gradient[j] * inverse;
    const double slack = allowance[j] * std::abs(inverse);
    const bool rises = x[j] < upper[j];
    const bool falls = x[j] > lower[j];
    if (inverse > 0 ? rises : falls) least = std::max(least, own - slack);
    if (inverse > 0 ? falls : rises) most = std::min(most, own + slack);
    if (face != nullptr ? face[j] != 0 : rises && falls) {
      const double share = coefficient[j] / scale[j];
      sum += share * share * own;
      mass += share * share;
    }
  }
  const double fit = mass > 0 ? sum / mass : 0;
  if (least <= most) return clip(fit, least, most);
  return mass > 0 ? fit : (least + most) / 2;
}

// The sum is compensated, so that its error does not grow with the section's width.
Region::Shortfall Region::shortfall(Index s, const double* x) const {
  double sum = limit[s];
  double lost = 0;
  double terms = std::abs(sum);
  for (Index k = starts[s]; k < starts[s + 1]; ++k) {
    const double term = -coefficient[members[k]] * x[members[k]];
    const double next = sum + term;
    lost += std::abs(sum) >= std::abs(term) ? (sum - next) + term : (term - next) + sum;
    sum = next;
    terms += std::abs(term);
  }
  return {sum + lost, terms};
}

// Each free entry moves in proportion to its own size, so that each is off by the same few
// roundings. If that is not enough, entries give what they can, one after another.
bool Region::restore(Index s, double accuracy, double* x) const {
  for (int attempt = 0; attempt < 6; ++attempt) {
    auto [amount, terms] = shortfall(s, x);
    if (std::abs(amount) <= accuracy * terms) return true;
    double mass = 0;
    for (Index k = starts[s]; k < starts[s + 1]; ++k) {
      const Index j = members[k];
      if (is_free(j, x[j])) mass += std::abs(coefficient[j] * x[j]);
    }
    const bool shared = attempt < 2 && mass > 0;
    for (Index k = starts[s]; k < starts[s + 1]; ++k) {
      const Index j = members[k];
      if (attempt < 3 && !is_free(j, x[j])) continue;
      const double c = coefficient[j];
      const double share = shared ? std::abs(c * x[j]) / mass : 1;
      const double moved = clip(x[j] + share * amount / c, lower[j], upper[j]);
      if (!shared) amount -= c * (moved - x[j]);
      x[j] = moved;
      if (std::abs(amount) <= accuracy * terms / 2) break;
    }
  }
  const auto [amount, terms] = shortfall(s, x);
  return std::abs(amount) <= 4 * accuracy * terms;
}

}  // namespace jaxcd::large
