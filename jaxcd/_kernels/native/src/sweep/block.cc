#include "sweep/block.h"

#include <utility>

namespace jaxcd::sweeps {
namespace {

constexpr int kOnFace = 32;       // a point within this many roundings of a row lies on it
constexpr Index kProblems = 512;  // that one solver is given
constexpr std::int32_t kMostSteps = 500;

// Row i of a metric, times v.
template <class T>
T times(const T* metric, bool dense, Index width, Index i, const T* v) {
  if (!dense) return metric[i] * v[i];
  T sum = 0;
#pragma omp simd reduction(+ : sum)
  for (Index j = 0; j < width; ++j) sum += metric[i * width + j] * v[j];
  return sum;
}

// Add C x to `values`, and |C| |x| to `sizes`.
template <class T>
void add_products(const Matrix<T>& rows, const T* x, T* values, T* sizes) {
  const auto add = [&](Index i, T term) {
    values[i] += term;
    sizes[i] += std::abs(term);
  };
  for (Index j = 0; j < rows.columns; ++j) {
    if (rows.layout == Layout::kSparse) {
      for (Index k = rows.starts[j]; k < rows.starts[j + 1]; ++k) {
        add(rows.index[k], rows.values[k] * x[j]);
      }
    } else {
      for (Index i = 0; i < rows.rows; ++i) add(i, rows.values[i * rows.columns + j] * x[j]);
    }
  }
}

}  // namespace

template <class T>
Block<T>::Block(const Domain<T>& whole, const Family<T>& family, Threads& threads)
    : entries(family.width),
      whole_(whole),
      family_(family),
      threads_(threads),
      members_(family.joined),
      rows_(family.height) {
  for (auto* vector : {&x, &g, &y, &d, &answer_, &bound_}) vector->resize(family.width);
  for (auto* vector : {&values_, &sizes_, &lo_, &hi_, &row_}) vector->resize(family.height);
  Domain<T>& domain = problem_.domain;
  for (const Part& part : family.parts) {
    Group<T> group = whole.groups[part.group];
    group.count = part.count;
    group.first_entry = std::exchange(domain.size, domain.size + group.count * group.width);
    group.first_row = std::exchange(domain.rows, domain.rows + group.count * group.height);
    if (group.count == 1) group.stride = 0;
    domain.groups.push_back(group);
  }
  problem_.max_steps = kMostSteps;
}

template <class T>
void Block<T>::read(Index place, const T* point) {
  Index k = 0, j = 0, i = 0;
  for (const Part& part : family_.parts) {
    const Group<T>& group = whole_.groups[part.group];
    for (Index c = 0; c < part.count; ++c, ++k) {
      const Index member = members_[k] = family_.member(place, k);
      for (Index e = 0; e < group.width; ++e, ++j) {
        entries[j] = group.first_entry + member * group.width + e;
        x[j] = point[entries[j]];
      }
      for (Index r = 0; r < group.height; ++r) {
        rows_[i++] = group.first_row + member * group.height + r;
      }
    }
  }
  measured_ = false;
}

// Rows that x lies on pass through 0 exactly.
template <class T>
void Block<T>::measure_rows() {
  std::fill(values_.begin(), values_.end(), T{0});
  std::fill(sizes_.begin(), sizes_.end(), T{0});
  Index k = 0, j = 0, i = 0;
  for (const Part& part : family_.parts) {
    const Group<T>& group = whole_.groups[part.group];
    for (Index c = 0; c < part.count; ++c, ++k, j += group.width, i += group.height) {
      if (!group.is_box()) add_products(group.block(members_[k]), &x[j], &values_[i], &sizes_[i]);
    }
  }
  inside_ = true;
  for (i = 0; i < family_.height; ++i) {
    const Index row = rows_[i];
    const T slack = kOnFace * kEps<T> * sizes_[i];
    const T below = whole_.lo[row] - values_[i];
    const T above = whole_.hi[row] - values_[i];
    const bool equation = whole_.lo[row] == whole_.hi[row];
    const bool hard = whole_.price == nullptr || whole_.price[row] == kInfinity<T>;
    lo_[i] = equation || -below <= slack ? 0 : below;
    hi_[i] = equation || (above <= slack && (hard || -above <= slack)) ? 0 : above;
    inside_ = inside_ && below <= slack / 2 && (!hard || -above <= slack / 2);
  }
  measured_ = true;
}

// From a feasible x the unknown is d, which keeps a step that is below the rounding of x. From any
// other it is y, so that a point that rounding has carried off its rows is put back.
template <class T>
void Block<T>::pose(Workspace& space, const T* metric, bool dense, T a) {
  const Index width = family_.width, height = family_.height;
  const Index stored = dense ? width * width : width;
  Domain<T>& domain = problem_.domain;
  if (space.memory.empty()) {
    Index room = kProblems + stored + 6 * width + 3 * height;
    for (const Group<T>& group : domain.groups) room += group.count * group.stride;
    space.memory.resize(room);
  }
  const Index turn = space.problems++ % kProblems;
  T* next = &space.memory[turn];
  const auto filled = [&next](Index count, const auto& value) {
    for (Index i = 0; i < count; ++i) next[i] = value(i);
    return std::exchange(next, next + count);
  };
  const auto seen = [&](const T* all) {
    return filled(width, [&](Index j) { return all[entries[j]] - (inside_ ? x[j] : 0); });
  };

  const T* M = filled(stored, [&](Index i) { return metric[i] / a; });
  problem_.objective.matrix = {dense ? Layout::kDense : Layout::kDiagonal, width, width, M};
  problem_.objective.q = filled(
      width, [&](Index j) { return inside_ ? g[j] : g[j] - times(M, dense, width, j, x.data()); });
  problem_.start = filled(width, [&](Index j) { return inside_ ? 0 : x[j]; });
  domain.lower = seen(whole_.lower);
  domain.upper = seen(whole_.upper);
  domain.lo = filled(height, [&](Index i) { return inside_ ? lo_[i] : whole_.lo[rows_[i]]; });
  domain.hi = filled(height, [&](Index i) { return inside_ ? hi_[i] : whole_.hi[rows_[i]]; });
  if (whole_.weight != nullptr) {
    domain.weight = filled(width, [&](Index j) { return whole_.weight[entries[j]]; });
    domain.kink = seen(whole_.kink);
  }
  if (whole_.price != nullptr) {
    domain.price = filled(height, [&](Index i) { return whole_.price[rows_[i]]; });
  }
  const Index* member = members_.data();
  for (std::size_t p = 0; p < domain.groups.size(); member += domain.groups[p++].count) {
    const Group<T>& source = whole_.groups[family_.parts[p].group];
    Group<T>& group = domain.groups[p];
    if (group.is_box()) continue;
    group.matrix = source.block(*member);
    if (group.stride == 0) continue;
    group.matrix.values = next;
    for (Index c = 0; c < group.count; ++c) {
      next = std::copy_n(source.block(member[c]).values, group.stride, next);
    }
  }
  if (turn == 0) space.solver = make_solver(problem_.objective, domain, threads_);
}

template <class T>
Terms<T> Block<T>::attempt(const T* metric, bool dense, T a) {
  const Index width = family_.width;
  if (!dense && family_.height == 0) return attempt_in_box(metric, a);
  if (!measured_) measure_rows();
  Workspace& space = spaces_[dense ? 1 : 0];
  pose(space, metric, dense, a);
  Answer<T> answer{answer_.data(), bound_.data(), row_.data()};
  space.solver->minimise(problem_, answer);
  if (answer.status != Status::kConverged) std::fill(answer_.begin(), answer_.end(), kNan<T>);

  Terms<T> terms{0, row_gap()};
  for (Index j = 0; j < width; ++j) {
    const auto in = Interval<T>::of(whole_, entries[j]);
    const T origin = inside_ ? x[j] : 0;
    const T found = answer_[j];
    d[j] = found - (x[j] - origin);
    y[j] = clip(origin + found, in.lower, in.upper);
    if (found >= in.upper - origin) y[j] = in.upper;
    if (found <= in.lower - origin) y[j] = in.lower;
    terms.gap += std::abs(bound_[j] * d[j] - in.change(x[j], d[j]));
  }
  const T* M = problem_.objective.matrix.values;
  for (Index j = 0; j < width; ++j) terms.norm += d[j] * times(M, dense, width, j, d.data());
  return terms;
}

template <class T>
Terms<T> Block<T>::attempt_in_box(const T* metric, T a) {
  Terms<T> terms;
  for (Index j = 0; j < family_.width; ++j) {
    const auto in = Interval<T>::of(whole_, entries[j]);
    const EntryStep<T> step = entry_step(in, x[j], g[j], metric[j] / a);
    const Terms<T> own = entry_terms(in, x[j], metric[j] / a, step);
    y[j] = step.y;
    d[j] = step.d;
    terms = {terms.norm + own.norm, terms.gap + own.gap};
  }
  return terms;
}

// Each multiplier times the slack that its row had. A priced row also gives back its excess.
template <class T>
T Block<T>::row_gap() const {
  T gap = 0;
  for (Index i = 0; i < family_.height; ++i) {
    const bool over = whole_.price != nullptr && hi_[i] < 0;
    const T multiplier = over ? finite_part(whole_.price[rows_[i]]) - row_[i] : row_[i];
    gap += std::abs(multiplier * finite_part(over || row_[i] > 0 ? hi_[i] : lo_[i]));
  }
  return gap;
}

template class Block<float>;
template class Block<double>;

}  // namespace jaxcd::sweeps
