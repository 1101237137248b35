#include "sparse/model.h"

#include <string>

#include "core/solver.h"

namespace jaxcd::sparse {
namespace {

constexpr Index kLong = 24;
constexpr Index kRun = 256;

// A long sum is taken in runs and in lanes, which is faster and also rounds less.
template <bool WithTerms>
[[gnu::always_inline]] inline Model::Sum sum_row(const Model& model, Index k, const double* v) {
  const std::int32_t* index = model.pattern.index.data();
  const double* values = model.values.data();
  const Index end = model.pattern.starts[k + 1];
  Index p = model.pattern.starts[k];
  double sum = model.diagonal[k] * v[k];
  double terms = std::abs(sum);
  while (end - p >= kLong) {
    double sums[4] = {};
    double sizes[4] = {};
    for (const Index stop = std::min(end, p + kRun); p + 4 <= stop; p += 4) {
      for (Index lane = 0; lane < 4; ++lane) {
        const double term = values[p + lane] * v[index[p + lane]];
        sums[lane] += term;
        if (WithTerms) sizes[lane] += std::abs(term);
      }
    }
    sum += (sums[0] + sums[1]) + (sums[2] + sums[3]);
    terms += (sizes[0] + sizes[1]) + (sizes[2] + sizes[3]);
  }
  for (; p < end; ++p) {
    const double term = values[p] * v[index[p]];
    sum += term;
    if (WithTerms) terms += std::abs(term);
  }
  return {sum, terms};
}

}  // namespace

void require_numbering(Index places) {
  constexpr Index kMost = std::numeric_limits<std::int32_t>::max() / 2;
  if (places <= kMost) return;
  throw Refusal("The optimality system of this problem has " + std::to_string(places) +
                " entries, and the sparse solver takes at most " + std::to_string(kMost) + ".");
}

void Model::reset(Index entry_count, Index item_count) {
  require_numbering(item_count);
  entries = entry_count;
  first_square = item_count;
  diagonal.assign(item_count, 0.0);
  q.assign(item_count, 0.0);
  costs.assign(item_count, Cost{});
  scale.assign(item_count, 1.0);
}

Model::Sum Model::row_times(Index k, const double* v) const { return sum_row<true>(*this, k, v); }

void Model::multiply(const Reals& v, Reals& product) const {
  const Index count = size();
  product.resize(count);
  for (Index k = 0; k < count; ++k) product[k] = sum_row<false>(*this, k, v.data()).value;
}

void Model::multiply(const Reals& v, Reals& product, Reals& terms) const {
  const Index count = size();
  product.resize(count);
  terms.resize(count);
  for (Index k = 0; k < count; ++k) {
    const Sum sum = sum_row<true>(*this, k, v.data());
    product[k] = sum.value;
    terms[k] = sum.terms;
  }
}

}  // namespace jaxcd::sparse
