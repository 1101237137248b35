// The model of least squares with a sparse matrix.
#include "large/column_hessian.h"
#include "large/model.h"
#include "large/sparse_columns.h"

namespace jaxcd::large {
namespace {

// It is also the Hessian of its working set.
class SparseSquares final : public Model, public ColumnHessian<SparseSquares> {
 public:
  template <class T>
  SparseSquares(const Matrix<T>& matrix, Values own_roots, Values own_ridge, Threads& threads)
      : ColumnHessian(matrix.rows, threads), columns_(matrix, length(own_ridge), own_roots) {
    squares = true;
    rows = matrix.rows;
    stored = kIndexedCost * static_cast<double>(columns_.stored());
    roots = std::move(own_roots);
    ridge = std::move(own_ridge);
    diagonal = ridge;
    const Index work = 2 * columns_.stored();
    linalg::for_parts(threads_, size(), size() / 16 + 1, work, [&](Index begin, Index end) {
      for (Index j = begin; j < end; ++j) {
        const double* values = columns_.view().values + columns_.view().starts[j];
        diagonal[j] += linalg::dot(values, values, columns_.count(j));
      }
    });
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

  void apply_transpose(const double* v, const double* sizes, double* out, double* terms) override {
    columns_.apply_transpose(threads_, v, sizes, out, terms);
  }

  Hessian& restrict_to(const Indices& entries) override {
    entries_ = entries;
    Index count = 0;
    for (const Index j : entries) count += columns_.count(j) + 2;
    select(entries, ridge, static_cast<Index>(kIndexedCost) * count);
    return *this;
  }

  double dot(Index j, const double* v) const { return columns_.dot(entries_[j], v); }
  void add_to(Index j, double factor, double* v) const { columns_.add_to(entries_[j], factor, v); }

  Costs costs() const override {
    const double column = static_cast<double>(work_) / std::max<double>(1, length(entries_));
    return {2 * column, column / 2, rank_, true};
  }

  // Several columns are spread out side by side, so that one read of another serves them all.
  void fill(const Indices& entries, Index first, double* const* out) override {
    using linalg::kPack;
    spread_.resize(rows * kPack);
    const Index count = length(entries);
    for (Index top = first; top < count; top += kPack) {
      const Index bottom = std::min(count, top + kPack);
      const auto spread = [&](bool shown) {
        for (Index a = top; a < bottom; ++a) {
          columns_.for_column(entries_[entries[a]], [&](Index i, double value) {
            spread_[i * kPack + a - top] = shown ? value : 0;
          });
        }
      };
      spread(true);
      const Index work = bottom * (work_ / length(entries_));
      linalg::for_parts(threads_, bottom, bottom / 8 + 1, work, [&](Index begin, Index end) {
        for (Index b = begin; b < end; ++b) {
          linalg::Pack sums = {};
          columns_.for_column(entries_[entries[b]], [&](Index i, double value) {
            sums += value * load(&spread_[i * kPack]);
          });
          for (Index a = std::max(top, b); a < bottom; ++a) out[a][b] = sums[a - top];
        }
      });
      spread(false);
    }
    for (Index a = first; a < count; ++a) out[a][a] += ridge[entries_[entries[a]]];
  }

  double entry(Index i, Index j) const override {
    const SparseView& view = columns_.view();
    Index k = view.starts[entries_[i]];
    const Index end = view.starts[entries_[i] + 1];
    double sum = 0;
    columns_.for_column(entries_[j], [&](Index row, double value) {
      while (k < end && view.index[k] < row) ++k;
      if (k < end && view.index[k] == row) sum += value * view.values[k];
    });
    return sum;
  }

 private:
  SparseColumns columns_;
  Values spread_;
  Indices entries_;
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
