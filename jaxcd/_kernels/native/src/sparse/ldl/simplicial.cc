// The factor for thin L, one row at a time: row k solves a triangular system with the rows above.
//
// L is kept twice, by rows and by columns, so that both halves of a solve are sums in a register.
#include <utility>

#include "sparse/ldl/elimination.h"

namespace jaxcd::sparse {
namespace {

constexpr Index kMaxRun = 4;

class Simplicial final : public Ldl {
 public:
  Simplicial(const Pattern& pattern, Elimination plan)
      : plan_(std::move(plan)), size_(pattern.size()), inverse_(size_), work_(size_) {
    require_memory(plan_.entries, 2 * sizeof(double) + 3 * sizeof(std::int32_t));
    list_matrix(pattern);
    list_factor();
    find_runs();
    by_rows_.resize(rows_.size());
    by_columns_.resize(rows_.size());
  }

  void factor(const double* values, const double* diagonal) override {
    std::fill(work_.begin(), work_.end(), 0.0);
    for (Index k = 0; k < size_; ++k) {
      for (Index p = matrix_starts_[k]; p < matrix_starts_[k + 1]; ++p) {
        work_[matrix_columns_[p]] = values[matrix_sources_[p]];
      }
      Sum pivot{diagonal[plan_.order[k]], std::abs(diagonal[plan_.order[k]])};
      const Index end = row_starts_[k + 1];
      for (Index p = row_starts_[k]; p < end;) {
        const Index run = std::min<Index>(runs_[columns_[p]], end - p);
        if (run == 1) {
          eliminate<1>(p, pivot);
        } else if (run == 2) {
          eliminate<2>(p, pivot);
        } else if (run == 3) {
          eliminate<3>(p, pivot);
        } else {
          eliminate<kMaxRun>(p, pivot);
        }
        p += run;
      }
      inverse_[k] = choose_pivot(pivot.value, pivot.terms, plan_.sign[k]).inverse;
    }
  }

  void solve(double* x) override {
    double* work = work_.data();
    for (Index k = 0; k < size_; ++k) {
      double sum = x[plan_.order[k]];
      for (Index p = row_starts_[k]; p < row_starts_[k + 1]; ++p)
        sum -= by_rows_[p] * work[columns_[p]];
      work[k] = sum;
    }
    for (Index k = size_ - 1; k >= 0; --k) {
      double sum = work[k] * inverse_[k];
      for (Index p = column_starts_[k + 1] - 1; p >= column_starts_[k]; --p) {
        sum -= by_columns_[p] * work[rows_[p]];
      }
      x[plan_.order[k]] = work[k] = sum;
    }
  }

  double solves_per_factor() const override { return 1 + plan_.products / (2 * plan_.entries + 1); }

 private:
  struct Sum {
    double value, terms;
  };

  // Find the entries of a row of L from place p on, in `Run` columns that share their later rows.
  template <Index Run>
  [[gnu::always_inline]] void eliminate(Index p, Sum& pivot) {
    double* work = work_.data();
    const Index j = columns_[p];
    double scaled[Run];
    const double* shared[Run];
    for (Index c = 0; c < Run; ++c) scaled[c] = std::exchange(work[j + c], 0.0);
    for (Index c = 0; c < Run; ++c) {
      shared[c] = by_columns_.data() + column_starts_[j + c];
      for (Index later = c + 1; later < Run; ++later) scaled[later] -= *shared[c]++ * scaled[c];
    }
    const Index start = column_starts_[j + Run - 1];
    const Index above = place_in_columns_[p + Run - 1] - start;
    for (Index t = 0; t < above; ++t) {
      double sum = shared[0][t] * scaled[0];
      for (Index c = 1; c < Run; ++c) sum += shared[c][t] * scaled[c];
      work[rows_[start + t]] -= sum;
    }
    for (Index c = 0; c < Run; ++c) {
      const double entry = scaled[c] * inverse_[j + c];
      by_rows_[p + c] = by_columns_[place_in_columns_[p + c]] = entry;
      pivot.value -= entry * scaled[c];
      pivot.terms += std::abs(entry * scaled[c]);
    }
  }

  // The lower triangle of the reordered matrix, by rows.
  void list_matrix(const Pattern& pattern) {
    matrix_starts_.assign(size_ + 1, 0);
    matrix_columns_.reserve(pattern.index.size() / 2);
    matrix_sources_.reserve(pattern.index.size() / 2);
    for (Index k = 0; k < size_; ++k) {
      const Index unknown = plan_.order[k];
      for (std::int32_t p = pattern.starts[unknown]; p < pattern.starts[unknown + 1]; ++p) {
        const std::int32_t j = plan_.turn[pattern.index[p]];
        if (j > k) continue;
        matrix_columns_.push_back(j);
        matrix_sources_.push_back(p);
      }
      matrix_starts_[k + 1] = static_cast<std::int32_t>(matrix_columns_.size());
    }
  }

  // Row k of L holds the paths in the tree from the entries of the matrix up to k.
  void list_factor() {
    column_starts_.assign(size_ + 1, 0);
    for (Index j = 0; j < size_; ++j) {
      column_starts_[j + 1] = column_starts_[j] + plan_.count[j] - 1;
    }
    rows_.resize(column_starts_[size_]);
    row_starts_.assign(size_ + 1, 0);
    Integers next = column_starts_;
    Integers seen(size_, -1);
    for (std::int32_t k = 0; k < size_; ++k) {
      seen[k] = k;
      row_starts_[k + 1] = row_starts_[k];
      for (Index p = matrix_starts_[k]; p < matrix_starts_[k + 1]; ++p) {
        for (std::int32_t j = matrix_columns_[p]; seen[j] != k; j = plan_.parent[j]) {
          seen[j] = k;
          rows_[next[j]++] = k;
          ++row_starts_[k + 1];
        }
      }
    }
    columns_.resize(rows_.size());
    place_in_columns_.resize(rows_.size());
    next = row_starts_;
    for (std::int32_t j = 0; j < size_; ++j) {
      for (std::int32_t t = column_starts_[j]; t < column_starts_[j + 1]; ++t) {
        const Index p = next[rows_[t]]++;
        columns_[p] = j;
        place_in_columns_[p] = t;
      }
    }
  }

  void find_runs() {
    runs_.assign(size_, 1);
    for (Index j = size_ - 2; j >= 0; --j) {
      if (plan_.parent[j] != j + 1 || plan_.count[j] != plan_.count[j + 1] + 1) continue;
      runs_[j] = std::min<std::int32_t>(runs_[j + 1] + 1, kMaxRun);
    }
  }

  Elimination plan_;
  Index size_;
  Integers matrix_starts_, matrix_columns_, matrix_sources_;
  Integers column_starts_, row_starts_, place_in_columns_;
  Integers rows_, columns_;  // of the entries by columns, and of those by rows
  Integers runs_;            // how many columns from each on share their later rows
  Reals by_columns_, by_rows_;
  Reals inverse_, work_;
};

}  // namespace

std::unique_ptr<Ldl> make_simplicial(const Pattern& pattern, Elimination plan) {
  return std::make_unique<Simplicial>(pattern, std::move(plan));
}

}  // namespace jaxcd::sparse
