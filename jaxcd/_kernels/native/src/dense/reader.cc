#include "dense/reader.h"

#include "core/solver.h"
#include "dense/copying.h"

namespace jaxcd::dense {
namespace {

constexpr double kMostValues = 1 << 29;

template <class T>
void read_or_fill(const T* from, Index count, double otherwise, double* to) {
  if (from != nullptr) {
    simd::widen_all(from, count, to);
  } else {
    std::fill_n(to, count, otherwise);
  }
}

template <class T>
Pack read_pack(const T* from, Index i, Index count, double padding) {
  if (i + kPack <= count) return simd::widen(from + i);
  const auto inside = lane_numbers() < static_cast<double>(count - i);
  return inside ? simd::widen_first(from + i, count - i) : simd::splat(padding);
}

struct Limits {
  bool unordered, crossed, any_finite, any_room;
};

template <class T>
Limits read_limits(const T* lower, const T* upper, Index count, const Model& model, Index first) {
  using Mask = MaskOf<Pack>;
  Mask found{};
  for (Index i = 0; i < count; i += kPack) {
    const Pack low = read_pack(lower, i, count, -kInfinity);
    const Pack high = read_pack(upper, i, count, kInfinity);
    store(model.pieces.lower + first + i, low);
    store(model.pieces.upper + first + i, high);
    const Mask inside = lane_numbers() < static_cast<double>(count - i);
    // The difference is NaN for two infinities of one sign, which leave no room either.
    found |= (((low != low) | (high != high)) & 1) | (~(high - low >= 0) & 2) |
             (((low > -kInfinity) | (high < kInfinity)) & 4) | (inside & (low != high) & 8);
  }
  const auto bits = simd::reduce<kPack / 2>(found, [](Mask a, Mask b) { return a | b; });
  return {(bits & 1) != 0, (bits & 2) != 0, (bits & 4) != 0, (bits & 8) != 0};
}

// As Pieces::of. False unless the weights and prices are sound.
template <class T>
bool read_kinks(const Domain<T>& domain, const Model& model) {
  const AllPieces& all = model.pieces;
  const Pack infinity = simd::splat(kInfinity);
  const auto set = [&](Index i, Pack kink, Pack left, Pack right) {
    const auto early = kink <= load(all.lower + i);
    const auto late = (kink >= load(all.upper + i)) | (left == right);
    store(all.kink + i, early | late ? infinity : kink);
    store(all.left + i, early ? right : left);
    store(all.right + i, late & ~early ? left : right);
  };
  MaskOf<Pack> unsound{};
  for (Index j = 0; domain.weight != nullptr && j < model.size; j += kPack) {
    const Pack weight = read_pack(domain.weight, j, model.size, 0);
    const Pack kink = read_pack(domain.kink, j, model.size, 0);
    unsound |= ~((weight >= 0) & (weight * 0.0 == kink * 0.0));
    set(j, kink, -weight, weight);
  }
  for (Index i = 0; domain.price != nullptr && i < model.height; i += kPack) {
    const Pack price = read_pack(domain.price, i, model.height, kInfinity);
    const Pack hi = load(all.upper + model.width + i);
    unsound |= ~(price >= 0);
    store(all.upper + model.width + i, price < kInfinity ? infinity : hi);
    set(model.width + i, hi, Pack{}, price < kInfinity ? price : Pack{});
  }
  return !simd::any(unsound);
}

}  // namespace

template <class T>
void Reader<T>::allocate(const Objective<T>& objective, const Domain<T>& domain, Model& model) {
  model.size = domain.size;
  model.width = padded(domain.size);
  model.height = domain.rows;
  model.count = model.width + padded(domain.rows);
  model.eps = std::numeric_limits<T>::epsilon();
  model.squares = objective.squares;
  model.samples = objective.squares ? objective.matrix.rows : 0;
  if (static_cast<double>(model.count + model.samples) * model.width > kMostValues) {
    throw Refusal("This problem needs dense factors, and they would take more than 4 GB.");
  }
  model.hessian.reshape_zeroed(model.size, model.size);
  model.rows.reshape_zeroed(model.height, model.size);
  model.linear.assign(model.width, 0);
  model.unit.assign(model.width, 0);
  model.length.assign(model.count, 0);
  model.inverse_length.assign(model.count, 0);
  model.piece_storage.assign(5 * model.count, 0);
  const auto field = [&](Index k) { return model.piece_storage + k * model.count; };
  model.pieces = {field(0), field(1), field(2), field(3), field(4)};
  std::fill_n(model.pieces.kink, model.count, kInfinity);
  if (model.squares) {
    model.design.reshape_zeroed(model.samples, model.size);
    model.b.assign(padded(model.samples), 0);
    model.weights.assign(padded(model.samples), 0);
    model.q.assign(model.width, 0);
    model.ridge.assign(model.width, 0);
  }
  work_.reserve(std::max(model.count, padded(model.samples) * kPanel));
}

template <class T>
bool Reader<T>::read_matrices(const Objective<T>& objective, const Domain<T>& domain,
                              Model& model) {
  const bool first = sources_.empty();
  if (first) {
    allocate(objective, domain, model);
    sources_.resize(5 + 3 * domain.groups.size());
  }
  std::size_t next = 0;
  const auto moved = [&](const void* source) {
    return static_cast<int>(std::exchange(sources_[next++], source) != source || fresh_call_);
  };
  const auto moved_matrix = [&](const Matrix<T>& matrix) {
    int count = moved(matrix.values);
    count += moved(matrix.index);
    return count + moved(matrix.starts);
  };
  int objective_changes = moved_matrix(objective.matrix), row_changes = 0;
  objective_changes += moved(objective.weights);
  objective_changes += moved(objective.ridge);
  for (const Group<T>& group : domain.groups) {
    if (group.height > 0) row_changes += moved_matrix(group.matrix);
  }

  fresh_call_ = false;

  const bool new_hessian = (objective_changes > 0 && read_hessian(objective, model)) || first;
  const bool new_rows = (row_changes > 0 && read_rows(domain, model)) || first;
  const bool finite = finite_objective_ && finite_rows_;
  model.hessian_version += new_hessian ? 1 : 0;
  model.version += new_hessian || new_rows ? 1 : 0;
  if (finite && (new_hessian || new_rows)) choose_units(model);
  return finite;
}

template <class T>
void Reader<T>::choose_units(Model& model) {
  double *unit = model.unit, *length = model.length;
  for (Index j = 0; j < model.size; ++j) unit[j] = std::abs(model.hessian[j][j]);
#pragma omp simd
  for (Index j = 0; j < model.width; ++j) unit[j] = std::sqrt(unit[j]);
  equilibrate(model.rows, model.height, model.size, unit, length, length + model.width);
  MaskOf<Pack> zero{};
  for (Index i = 0; i < model.count; i += kPack) {
    store(model.inverse_length + i, load(length + i) > 0 ? 1 / load(length + i) : Pack{});
    const Pack place = lane_numbers() + static_cast<double>(i);
    if (i >= model.width)
      zero |= (load(length + i) == 0) & (place < static_cast<double>(model.end()));
  }
  has_zero_rows_ = simd::any(zero);
}

template <class T>
bool Reader<T>::read_hessian(const Objective<T>& objective, Model& model) {
  const Matrix<T>& matrix = objective.matrix;
  if (!model.squares && matrix.layout == Layout::kDense) {
    const Reading reading = symmetrise(matrix.values, model.size, model.hessian);
    finite_objective_ = reading.is_finite();
    return reading.differs();
  }
  if (matrix.layout == Layout::kDiagonal) {
    Reading reading;
    for (Index j = 0; j < model.size; ++j) {
      reading.note(simd::splat<double>(matrix.values[j]), simd::splat(model.hessian[j][j]));
      model.hessian[j][j] = matrix.values[j];
    }
    finite_objective_ = reading.is_finite();
    return reading.differs();
  }
  Table& table = model.squares ? model.design : model.hessian;
  if (matrix.layout == Layout::kSparse) clear(table[0], matrix.rows * model.width);
  densify(matrix, table, 0, 0);
  if (model.squares) {
    read_or_fill(objective.weights, model.samples, 1, model.weights);
    read_or_fill(objective.ridge, model.size, 0, model.ridge);
    const auto negative = [](const double* values, Index count) {
      return std::any_of(values, values + count, [](double value) { return value < 0; });
    };
    model.negative_weights =
        negative(model.weights, model.samples) || negative(model.ridge, model.size);
    form_gram(model);
  }
  finite_objective_ = all_finite(model.hessian[0], model.size * model.width);
  return true;
}

template <class T>
void Reader<T>::form_gram(Model& model) {
  constexpr Index kChunk = 128;  // rows of A, which stay in the cache for all panels
  Table& gram = model.hessian;
  clear(gram[0], model.width * model.width);
  for (Index first = 0; first < model.samples; first += kChunk) {
    const Index last = std::min(first + kChunk, model.samples);
    for (Index i = 0; i < model.size; i += kPanel) {
      for (Index k = first; k < last; ++k) {
        const double weight = -model.weights[k], *from = model.design[k] + i;
        double part[kPanel];
        for (Index r = 0; r < kPanel; ++r) {
          part[r] = kPack >= kPanel || i + r < model.width ? weight * from[r] : 0;
        }
        std::copy_n(part, kPanel, work_ + k * kPanel);
      }
      const PanelProduct product{work_, kPanel, first, last, i / kPack * kPack, model.width};
      subtract_product(model.design, product, gram, i);
    }
  }
  for (Index j = 0; j < model.size; ++j) gram[j][j] += model.ridge[j];
  mirror(gram);
}

template <class T>
bool Reader<T>::read_rows(const Domain<T>& domain, Model& model) {
  if (const Group<T>& group = domain.groups[0]; group.width == model.size && !group.is_sparse()) {
    const Reading reading = copy_rows(group.matrix, model.rows);
    finite_rows_ = reading.is_finite();
    return reading.differs();
  }
  for (const Group<T>& group : domain.groups) {
    if (group.height == 0) continue;
    if (group.is_sparse()) {
      clear(model.rows[group.first_row], group.count * group.height * model.width);
    }
    for (Index k = 0; k < group.count; ++k) {
      densify(group.block(k), model.rows, group.first_row + k * group.height,
              group.first_entry + k * group.width);
    }
  }
  finite_rows_ = all_finite(model.rows[0], model.height * model.width);
  return true;
}

template <class T>
bool Reader<T>::read_linear(const Objective<T>& objective, Model& model) {
  read_or_fill(objective.q, model.size, 0, model.linear);
  if (model.squares) {
    clear(model.linear + model.size, model.width - model.size);
    copy(model.linear, model.q, model.width);
    read_or_fill(objective.b, model.samples, 0, model.b);
    for (Index k = 0; k < model.samples; ++k) work_[k] = -model.weights[k] * model.b[k];
    add_rows(model.design, 0, model.samples, work_, model.linear);
  }
  return all_finite(model.linear, model.width);
}

template <class T>
Status Reader<T>::read_vectors(const Objective<T>& objective, const Domain<T>& domain,
                               Model& model) {
  const bool finite = read_linear(objective, model);
  const Limits bounds = read_limits(domain.lower, domain.upper, model.size, model, 0);
  const Limits rows = read_limits(domain.lo, domain.hi, model.height, model, model.width);
  model.has_kinks = domain.weight != nullptr || domain.price != nullptr;
  model.has_bounds = bounds.any_finite || domain.weight != nullptr;
  model.only_equations = !rows.any_room;
  if (!finite || bounds.unordered || rows.unordered || !read_kinks(domain, model)) {
    return Status::kNonfinite;
  }
  if (bounds.crossed || rows.crossed) return Status::kInfeasible;
  return has_zero_rows_ ? settle_zero_rows(model) : Status::kConverged;
}

// A zero row has no terms of its own to measure rounding by. It holds if it misses its limit by a
// rounding of the median size of the other rows, and then has no limits.
template <class T>
Status Reader<T>::settle_zero_rows(Model& model) {
  double miss = 0;
  for (Index i = model.width; i < model.end(); ++i) {
    if (model.length[i] != 0) continue;
    miss = std::max({miss, std::exchange(model.pieces.lower[i], -kInfinity),
                     -std::exchange(model.pieces.upper[i], kInfinity)});
  }
  if (miss == 0) return Status::kConverged;
  Index count = 0;
  for (Index i = model.width; i < model.end(); ++i) {
    if (model.length[i] == 0) continue;
    const Pieces& row = model.pieces[i];
    double size = std::sqrt(max_norm(model.row(i), model.row(i), model.width));
    for (const double limit : {row.lower, row.upper, row.kink}) {
      if (std::isfinite(limit)) size = std::max(size, std::abs(limit));
    }
    work_[count++] = size;
  }
  double* median = work_ + std::max<Index>(count - 1, 0) / 2;
  std::nth_element(work_ + 0, median, work_ + count);
  const double reference = count > 0 ? *median : 1;
  return miss <= 8 * model.eps * reference ? Status::kConverged : Status::kInfeasible;
}

template class Reader<float>;
template class Reader<double>;

}  // namespace jaxcd::dense
