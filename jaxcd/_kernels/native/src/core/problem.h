// The problems that the library solves, as views of arrays that the caller owns.
//
// T is the precision of the data, float or double. It sets every tolerance, whatever precision a
// solver computes in. Shapes and sparse indices are checked before a solver sees them. Values are
// not: any of them may be NaN or infinite.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <limits>
#include <vector>

namespace jaxcd {

using Index = std::ptrdiff_t;

template <class T>
inline constexpr T kNan = std::numeric_limits<T>::quiet_NaN();

enum class Status : std::int8_t {
  kConverged,
  kMaxSteps,
  kStalled,
  kInfeasible,
  kUnbounded,
  kNonfinite,
};

enum class Layout : std::int8_t { kDiagonal, kDense, kSparse };

// A diagonal, a dense matrix by rows, or compressed columns. Column j of a sparse matrix is
// starts[j] to starts[j + 1], and index holds its rows, ascending and without repeats.
template <class T>
struct Matrix {
  Layout layout = Layout::kDense;
  Index rows = 0;
  Index columns = 0;
  const T* values = nullptr;
  const std::int32_t* index = nullptr;
  const std::int32_t* starts = nullptr;

  Index stored() const {
    if (layout == Layout::kSparse) return starts[columns];
    return layout == Layout::kDense ? rows * columns : rows;
  }
};

// Without `squares`, f(x) = x'Mx / 2 + q'x. Only the symmetric part of a dense M counts. A sparse M
// is symmetric and holds both triangles. M may be singular or zero, and even indefinite, in which
// case any stationary point will do.
//
// With `squares`, f(x) = sum(weights (M x - b)^2) / 2 + q'x + sum(ridge x^2) / 2, and M is never
// diagonal. Null `weights` are ones.
template <class T>
struct Objective {
  bool squares = false;
  Matrix<T> matrix;
  const T* q = nullptr;
  const T* b = nullptr;
  const T* weights = nullptr;
  const T* ridge = nullptr;
};

// `count` consecutive blocks of `width` entries and `height` rows each, of which the last
// `equations` have lo == hi. Any other row may have that too.
template <class T>
struct Group {
  Index count = 0;
  Index width = 0;
  Index height = 0;
  Index equations = 0;
  Index first_entry = 0;
  Index first_row = 0;
  Matrix<T> matrix;  // the rows of the first block, dense or sparse
  Index stride = 0;  // from one block's values to the next, or 0 if they share them

  bool is_box() const { return height == 0; }
  bool is_sparse() const { return height > 0 && matrix.layout == Layout::kSparse; }
  bool is_section() const { return height == 1 && equations == 1 && !is_sparse(); }

  Matrix<T> block(Index i) const {
    Matrix<T> own = matrix;
    own.values += i * stride;
    return own;
  }
};

// lower <= x <= upper and lo <= C x <= hi, where C is block diagonal. Limits may be infinite.
//
// Two kinds of kink add to the objective, and each is null if absent. An entry costs
// weight |x - kink|; only entries of a box have a weight above 0. A row with a finite price may
// exceed hi, and costs price max(C x - hi, 0). An equation's price is infinite.
template <class T>
struct Domain {
  Index size = 0;
  Index rows = 0;
  const T* lower = nullptr;
  const T* upper = nullptr;
  const T* lo = nullptr;
  const T* hi = nullptr;
  const T* weight = nullptr;
  const T* kink = nullptr;
  const T* price = nullptr;
  std::vector<Group<T>> groups;
};

// Minimise f plus the kinks over the domain. `start` need not be feasible; its face is a hint.
//
// A negative `tol` asks for the default test of optimality, and any other is a bound on the
// residual. With `max_steps` of 0 the answer is the nearest feasible point to `start`.
template <class T>
struct Problem {
  Objective<T> objective;
  Domain<T> domain;
  const T* start = nullptr;
  T tol = -1;
  std::int32_t max_steps = 0;
};

// At a minimiser, grad f + C'row + bound = 0. A multiplier is positive at an upper limit and
// negative at a lower one, and `bound` includes the slope of the entry's kink. An entry on a bound
// or a kink equals it exactly.
//
// After a failure x is the last good iterate, or `start` if there was none. In that case (bad data
// or an empty set) the multipliers are NaN, the residual is infinite and `steps` is 0.
template <class T>
struct Answer {
  T* x = nullptr;
  T* bound = nullptr;
  T* row = nullptr;
  T value = 0;     // with the kinks
  T residual = 0;  // max |x - prox(x - grad f - C'row)|, where prox is that of bounds and weights
  Status status = Status::kStalled;
  std::int32_t steps = 0;  // 0 if the start was a minimiser
};

template <class T>
void write_no_iterate(const Problem<T>& problem, Status status, Answer<T>& answer) {
  std::copy_n(problem.start, problem.domain.size, answer.x);
  std::fill_n(answer.bound, problem.domain.size, kNan<T>);
  std::fill_n(answer.row, problem.domain.rows, kNan<T>);
  answer.value = kNan<T>;
  answer.residual = std::numeric_limits<T>::infinity();
  answer.status = status;
  answer.steps = 0;
}

// With H the Hessian of the objective and C the rows of the domain, find dx and drow such that
//
//   (H + diag(shift)) dx + C'drow = force     on the free entries
//   C dx - softness drow          = change    on the active rows
//
// and both are 0 elsewhere. `shift` and `softness` are nonnegative, and null if absent. Only the
// Hessian and the rows are read: q, b, the limits and the kinks are null.
//
// Active rows without softness may be dependent on the free entries. They are then met in the
// least-squares sense, each at unit length, and drow is the shortest in those units. H may be
// singular on the face. Any solution will do if there is one.
template <class T>
struct FaceSystem {
  Objective<T> objective;
  Domain<T> domain;
  const bool* free = nullptr;
  const bool* active = nullptr;
  const T* shift = nullptr;
  const T* softness = nullptr;
  const T* force = nullptr;
  const T* change = nullptr;
};

}  // namespace jaxcd
