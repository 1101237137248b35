// On the face of a minimiser x the gradient is balanced, so f is the same at x + d for every d that
// keeps to the face and has P d = 0 and no effect on the squares. The nearest such point is a
// projection. It is posed for d, so that its equations agree exactly however large x is. The sum
// x + d still holds the rounding of x, which a last solve on its face removes.
#include "sparse/drift.h"

#include "sparse/auxiliary.h"
#include "sparse/search.h"

namespace jaxcd::sparse {
namespace {

constexpr double kLost = 1e3;  // the ratio of terms to their sum that is worth a second search

// Sums of sizes that no change of units affects. The terms count each entry by its way from
// `start`, and leave out those that the face or their own curvature holds in place.
struct Terms {
  double sum = 0;        // of the parts of the value, each after its own cancellation
  double objective = 0;  // the terms of the value
  double all = 0;        // and those of the rows, times their multipliers
};

Terms terms_of(const Model& model, const std::vector<Piece>& face, const Reals& start,
               const Reals& v) {
  const Index n = model.entries;
  Terms terms;
  double linear = 0;
  for (Index j = 0; j < n; ++j) {
    double curved = model.diagonal[j] * v[j];
    double own = std::abs(curved) + std::abs(model.q[j]) + std::abs(model.costs[j].above);
    double of_rows = 0;
    bool coupled = false;
    for (Index p = model.pattern.starts[j]; p < model.pattern.starts[j + 1]; ++p) {
      const Index k = model.pattern.index[p];
      const double term = model.values[p] * v[k];
      (k < n || k >= model.first_square ? own : of_rows) += std::abs(term);
      curved += k < n ? term : 0;
      coupled = coupled || (k < n && model.values[p] != 0);
    }
    terms.sum += v[j] * curved;
    const Cost& cost = model.costs[j];
    linear += v[j] * model.q[j] +
              (v[j] - (cost.has_kink() ? cost.kink : 0)) * cost.multipliers(face[j]).clip(0);
    if (model.own_range(j, face[j]).is_point() || (model.diagonal[j] > 0 && !coupled)) continue;
    terms.objective += std::abs(v[j] - start[j]) * own;
    terms.all += std::abs(v[j] - start[j]) * (own + of_rows);
  }
  for (Index i = n; i < model.first_square; ++i) {
    if (face[i] != Piece::kAbove) continue;
    linear += v[i] * (model.row_times(i, v.data()).value - model.costs[i].kink);
  }
  terms.sum = std::abs(terms.sum) + std::abs(linear);
  for (Index i = model.first_square; i < model.size(); ++i) {
    terms.sum -= model.diagonal[i] * v[i] * v[i];
  }
  return terms;
}

// A row is held only if its multiplier needs that.
std::vector<Piece> face_of(const Model& model, const Reals& v) {
  std::vector<Piece> face(model.size());
  for (Index k = 0; k < model.size(); ++k) {
    const Cost& cost = model.costs[k];
    if (k < model.entries || cost.is_fixed()) {
      face[k] = cost.piece_of_value(v[k]);
    } else if (v[k] == cost.below || v[k] == cost.above) {
      face[k] = v[k] == cost.below ? Piece::kBelow : Piece::kAbove;
    } else {
      face[k] = v[k] < cost.below   ? Piece::kLower
                : v[k] > cost.above ? Piece::kUpper
                                    : Piece::kKink;
    }
  }
  return face;
}

// The point nearest `start` of those that solve the equations of the face, roughly and whatever the
// other limits. A regularised solve for the regularisation times a move keeps only its flat part.
Reals flat_foot(System& system, const std::vector<Piece>& face, const Reals& start,
                const Reals& v) {
  const Model& model = system.model();
  Reals move;
  Reals terms;
  model.multiply(v, move, terms);
  for (Index k = 0; k < model.size(); ++k) {
    system.extra()[k] = model.own_range(k, face[k]).is_point() ? kInfinity : 0;
    move[k] = start[k] - v[k];
  }
  system.factor(kFaceShares, v, terms);
  for (int pass = 0; pass < 2; ++pass) {
    for (Index k = 0; k < model.size(); ++k) {
      move[k] = k < model.entries && !system.is_held(k) ? move[k] * system.regularisation()[k] : 0;
    }
    system.solve(move);
  }
  for (Index k = 0; k < model.size(); ++k) move[k] += v[k];
  return move;
}

// Minimise |x + d - start|^2 / 2 over the flat moves d within the face.
Model way_back(const Model& model, const std::vector<Piece>& face, const Reals& start,
               const Reals& v) {
  Model way = flat_moves(model);
  for (Index k = 0; k < model.size(); ++k) {
    const Interval range = model.costs[k].values(face[k]);
    const Model::Sum at = k < model.entries ? Model::Sum{v[k], 0} : model.row_times(k, v.data());
    const auto room = [&](double gap) { return gap > model.allowance(k) * at.terms ? gap : 0; };
    way.costs[k] = range.is_point()
                       ? Cost::within(0, 0)
                       : Cost::within(-room(at.value - range.lo), room(range.hi - at.value));
    if (k < model.entries) way.q[k] = v[k] - start[k];
  }
  equilibrate(way);
  return way;
}

// Move v to the nearest minimiser, and add the limits met there to the face. False if not found.
bool go_back(const Model& model, Threads& threads, const Reals& start, std::vector<Piece>& face,
             Reals& v) {
  Model way = way_back(model, face, start, v);
  System system(threads);
  system.attach(way);
  Search search(way, system, -1, kAmpleSteps);
  if (!search.run(kShortPatience) && !search.is_nearly_solved()) return false;
  const Reals& d = search.best();
  const std::vector<Piece> met = face_of(way, d);
  for (Index k = 0; k < model.size(); ++k) {
    if (k < model.entries) v[k] += d[k] * way.scale[k];
    if (met[k] != Piece::kLower && met[k] != Piece::kUpper) continue;
    const Interval range = model.costs[k].values(face[k]);
    face[k] = model.costs[k].piece_of_value(met[k] == Piece::kLower ? range.lo : range.hi);
  }
  return true;
}

}  // namespace

bool is_drowned(const Model& model, const Reals& start, const Reals& v) {
  const Terms terms = terms_of(model, face_of(model, v), start, v);
  return model.epsilon * terms.all > 1e-4 * terms.sum;
}

bool draw_in(Model& model, System& system, Threads& threads, double tol, const Reals& start,
             Reals& v) {
  const std::vector<Piece> far_face = face_of(model, v);
  const Terms before = terms_of(model, far_face, start, v);
  if (!(before.all > kLost * before.sum)) return true;
  const Terms flat = terms_of(model, far_face, flat_foot(system, far_face, start, v), v);
  if (flat.all <= 0.1 * before.all && flat.objective <= 0.1 * before.objective) return true;
  std::vector<Piece> face = far_face;
  Reals near = v;
  if (!go_back(model, threads, start, face, near)) return flat.objective <= kLost * before.sum;
  const Terms after = terms_of(model, far_face, start, near);
  const auto has_shrunk = [&](double factor) {
    return factor * after.objective < before.objective || factor * after.all < before.all;
  };
  if (!has_shrunk(4)) return true;
  Search search(model, system, tol, kAmpleSteps);
  if (!search.try_face(face, near)) return !has_shrunk(kLost);
  v = search.best();
  return true;
}

}  // namespace jaxcd::sparse
