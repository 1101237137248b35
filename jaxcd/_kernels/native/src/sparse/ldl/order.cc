#include <Eigen/OrderingMethods>
#include <Eigen/SparseCore>

#include "sparse/ldl/elimination.h"

namespace jaxcd::sparse {

Integers fill_reducing_order(const Pattern& pattern) {
  const Index size = pattern.size();
  if (size == 0) return {};
  // Eigen wants the diagonal too, and takes a column without one for dense.
  Eigen::SparseMatrix<signed char, Eigen::ColMajor, std::int32_t> lower(size, size);
  lower.resizeNonZeros(static_cast<Index>(pattern.index.size()) / 2 + size);
  std::int32_t stored = 0;
  for (std::int32_t j = 0; j < size; ++j) {
    lower.innerIndexPtr()[stored++] = j;
    for (Index p = pattern.starts[j]; p < pattern.starts[j + 1]; ++p) {
      if (pattern.index[p] > j) lower.innerIndexPtr()[stored++] = pattern.index[p];
    }
    lower.outerIndexPtr()[j + 1] = stored;
  }
  std::fill_n(lower.valuePtr(), stored, 1);
  Eigen::AMDOrdering<std::int32_t>::PermutationType order;
  Eigen::AMDOrdering<std::int32_t>()(lower.selfadjointView<Eigen::Lower>(), order);
  return {order.indices().data(), order.indices().data() + size};
}

}  // namespace jaxcd::sparse
