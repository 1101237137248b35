// The model of least squares with a sparse matrix.
#include "large/column_hessian.h"
#include "large/model.h"
#include "large/sparse_columns.h"

namespace jaxcd::large {
namespace {

// The columns of a working set, copied side by side so that a sweep streams through them. Each is
// padded to whole groups of entries, with zeros in rows beyond the matrix.
class PackedColumns final : public ColumnHessian<PackedColumns> {
 public:
  PackedColumns(Index rows, Threads& threads) : ColumnHessian(rows, kGroup, threads) {}

  void choose(const Indices& entries, const SparseColumns& all, const Values& ridge) {
    const SparseView& view = all.view();
    const Index count = length(entries);
    starts_.resize(count + 1);
    for (Index a = 0; a < count; ++a) {
      starts_[a + 1] = starts_[a] + (all.count(entries[a]) + kGroup - 1) / kGroup;
    }
    const Index stored = kGroup * starts_[count];
    storage_.grow(starts_[count] * static_cast<Index>(sizeof(Group) / sizeof(double)));
    groups_ = reinterpret_cast<Group*>(storage_.data());
    linalg::for_parts(threads_, count, count / 8 + 1, 8 * stored, [&](Index begin, Index end) {
      for (Index a = begin; a < end; ++a) {
        const Index ahead = view.starts[entries[std::min(a + 8, end - 1)]];
        __builtin_prefetch(view.values + ahead);
        __builtin_prefetch(view.index + ahead);
        Index k = view.starts[entries[a]];
        const Index last = view.starts[entries[a] + 1];
        for (Group* group = groups_ + starts_[a]; k < last; ++group) {
          for (Index lane = 0; lane < kGroup; ++lane, ++k) {
            group->values[lane] = k < last ? view.values[k] : 0;
            group->index[lane] = k < last ? view.index[k] : static_cast<std::int32_t>(rows_ + lane);
          }
        }
      }
    });
    select(entries, ridge, static_cast<Index>(kIndexedCost) * (stored + 2 * count));
  }

  double dot(Index j, const double* v) const {
    double sums[kGroup] = {};
    for_groups(j, [&](Index lane, Index i, double value) { sums[lane] += value * v[i]; });
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
  }

  void add_to(Index j, double factor, double* v) const {
    for_groups(j, [=](Index, Index i, double value) { v[i] += factor * value; });
  }

  Costs costs() const override {
    const double column = static_cast<double>(work_) / std::max<double>(1, length(ridge_));
    return {2 * column, column / 4, rank_, true};
  }

  // Several columns are spread out side by side, so that one read of another serves them all.
  void fill(const Indices& entries, Index first, double* const* out) override {
    using linalg::kPack;
    spread_.resize(length_ * kPack);
    const Index count = length(entries);
    for (Index top = first; top < count; top += kPack) {
      const Index bottom = std::min(count, top + kPack);
      const auto spread = [&](bool shown) {
        for (Index a = top; a < bottom; ++a) {
          for_groups(entries[a], [&](Index, Index i, double value) {
            spread_[i * kPack + a - top] = shown ? value : 0;
          });
        }
      };
      spread(true);
      const Index work = bottom * (work_ / length(ridge_));
      linalg::for_parts(threads_, bottom, bottom / 8 + 1, work, [&](Index begin, Index end) {
        for (Index b = begin; b < end; ++b) {
          linalg::Pack sums = {};
          for_groups(entries[b], [&](Index, Index i, double value) {
            sums += value * load(&spread_[i * kPack]);
          });
          for (Index a = std::max(top, b); a < bottom; ++a) out[a][b] = sums[a - top];
        }
      });
      spread(false);
    }
    for (Index a = first; a < count; ++a) out[a][a] += ridge_[entries[a]];
  }

  double entry(Index i, Index j) const override {
    for_groups(i, [&](Index, Index row, double value) { scratch_[row] = value; });
    const double sum = dot(j, scratch_.data());
    for_groups(i, [&](Index, Index row, double) { scratch_[row] = 0; });
    return sum;
  }

 private:
  static constexpr Index kGroup = 4;

  struct Group {
    double values[kGroup];
    std::int32_t index[kGroup];
  };

  // Call visit(lane, row, value) on each entry of column j.
  template <class Visit>
  void for_groups(Index j, const Visit& visit) const {
    const Group* const end = groups_ + starts_[j + 1];
    for (const Group* group = groups_ + starts_[j]; group != end; ++group) {
#pragma GCC unroll 4
      for (Index lane = 0; lane < kGroup; ++lane)
        visit(lane, group->index[lane], group->values[lane]);
    }
  }

  std::vector<Index> starts_{0};
  linalg::Buffer storage_;
  Group* groups_ = nullptr;
  Values spread_;
  mutable Values scratch_ = Values(length_);
};

class SparseSquares final : public Model {
 public:
  template <class T>
  SparseSquares(const Matrix<T>& matrix, Values own_roots, Values own_ridge, Threads& threads)
      : columns_(matrix, length(own_ridge), own_roots),
        threads_(threads),
        hessian_(matrix.rows, threads) {
    squares = true;
    rows = matrix.rows;
    stored = kIndexedCost * static_cast<double>(columns_.stored());
    roots = std::move(own_roots);
    ridge = std::move(own_ridge);
  }

  void apply(const double* v, double* out, double* terms) override {
    std::fill_n(out, rows, 0.0);
    if (terms != nullptr) std::fill_n(terms, rows, 0.0);
    for (Index j = 0; j < size(); ++j) {
      if (v[j] == 0) continue;
      columns_.for_column(j, [&, factor = v[j]](Index i, double value) {
        out[i] += factor * value;
        if (terms != nullptr) terms[i] += std::abs(factor * value);
      });
    }
  }

  // Each row's two numbers are stored together, so that one read finds both.
  void apply_transpose(const double* v, const double* sizes, double* out, double* terms) override {
    const bool first = diagonal.empty();
    if (first) diagonal = ridge;
    pairs_.resize(rows);
    for (Index i = 0; i < rows; ++i) pairs_[i] = Pair{v[i], sizes[i]};
    const Pair* const pairs = pairs_.data();
    const auto work = static_cast<Index>(stored);
    linalg::for_parts(threads_, size(), size() / 16 + 1, work, [&](Index begin, Index end) {
      for (Index j = begin; j < end; ++j) {
        Pair sums = {};
        double squares = 0;
        columns_.for_column(j, [&](Index i, double value) {
          sums += Pair{value, std::abs(value)} * pairs[i];
          squares += value * value;
        });
        out[j] = sums[0];
        terms[j] = sums[1];
        if (first) diagonal[j] += squares;
      }
    });
  }

  Hessian& restrict_to(const Indices& entries) override {
    hessian_.choose(entries, columns_, ridge);
    return hessian_;
  }

 private:
  typedef double Pair __attribute__((vector_size(2 * sizeof(double))));

  SparseColumns columns_;
  Threads& threads_;
  std::vector<Pair> pairs_;
  PackedColumns hessian_;
};

}  // namespace

template <class T>
std::unique_ptr<Model> make_sparse_squares(const Matrix<T>& matrix, Values roots, Values ridge,
                                           Threads& threads) {
  return std::make_unique<SparseSquares>(matrix, std::move(roots), std::move(ridge), threads);
}

template std::unique_ptr<Model> make_sparse_squares(const Matrix<float>&, Values, Values, Threads&);
template std::unique_ptr<Model> make_sparse_squares(const Matrix<double>&, Values, Values,
                                                    Threads&);

}  // namespace jaxcd::large
