#include "sparse/face.h"

namespace jaxcd::sparse {
namespace {

constexpr Regularisation kSingleShares{1e-7, 1e-6, 1e-14};

// How many rounds in a row may fail to cut the moves by a quarter.
int patience_for(double moved, double most) {
  if (moved <= 0.01 * most) return 3;
  return moved <= 4 ? 1 : 0;
}

// The piece to the left or to the right.
Piece next_piece(const Cost& cost, Piece piece, bool right) {
  if (!cost.has_kink()) {
    return piece != Piece::kBelow ? Piece::kBelow : right ? Piece::kUpper : Piece::kLower;
  }
  return static_cast<Piece>(static_cast<int>(piece) + (right ? 1 : -1));
}

}  // namespace

bool FaceSolver::take_face_of(const Reals& v) {
  const Index n = model_.entries;
  face.resize(model_.size());
  for (Index j = 0; j < n; ++j) face[j] = model_.costs[j].piece_of_value(v[j]);
  for (Index i = n; i < model_.size(); ++i) {
    const auto [value, terms] = model_.row_times(i, v.data());
    const double margin = 4 * model_.allowance(i) * terms;
    const Cost& cost = model_.costs[i];
    face[i] = cost.piece_of_value(value, margin);
    if (model_.diagonal[i] != 0 || cost.values(face[i]).distance(value) <= margin) continue;
    const auto first = model_.pattern.index.begin() + model_.pattern.starts[i];
    const auto last = model_.pattern.index.begin() + model_.pattern.starts[i + 1];
    if (std::all_of(first, last,
                    [&](Index j) { return model_.own_range(j, face[j]).is_point(); })) {
      return false;
    }
  }
  return true;
}

void FaceSolver::hold(const Reals& centre) {
  Reals& extra = system_.extra();
  v_.resize(model_.size());
  refinement_.target.resize(model_.size());
  refinement_.target_terms.resize(model_.size());
  for (Index k = 0; k < model_.size(); ++k) {
    const Interval own = model_.own_range(k, face[k]);
    const double image = own.is_point() ? 0 : model_.image_range(k, face[k]).lo;
    v_[k] = own.clip(centre[k]);
    extra[k] = own.is_point() ? kInfinity : 0;
    refinement_.target[k] = image - model_.q[k];
    refinement_.target_terms[k] = std::abs(image) + std::abs(model_.q[k]);
  }
}

// An item leaves its piece when its unknown is `margin` out of range, or, if that is held, when its
// condition is off by that and by its rounding.
Index FaceSolver::move_items(double margin) {
  const Reals& product = refinement_.product();
  const Reals& terms = refinement_.terms();
  Index moved = 0;
  for (Index k = 0; k < model_.size(); ++k) {
    if (face[k] == Piece::kFixed) continue;
    const bool held = system_.is_held(k);
    const double at = held ? product[k] + model_.q[k] : v_[k];
    const Interval range = held ? model_.image_range(k, face[k]) : model_.own_range(k, face[k]);
    const double out = range.distance(at);
    if (out <= margin) continue;
    if (held && out <= margin + model_.allowance(k) * (terms[k] + std::abs(model_.q[k]))) continue;
    const bool right = (at > range.hi) != (held && k < model_.entries);
    face[k] = next_piece(model_.costs[k], face[k], right);
    ++moved;
  }
  return moved;
}

// Far along a ray, the rounding of single precision hides a slope that is plain in double.
void FaceSolver::test() {
  const double plain = std::sqrt(model_.epsilon) * largest(model_.q);
  const double rounding = 64 * kEpsilon * refinement_.scale();
  if (model_.is_single() && plain > 0 && refinement_.worst_of_entries() > plain + rounding) return;
  candidate_.resize(model_.size());
  for (Index k = 0; k < model_.size(); ++k)
    candidate_[k] = model_.own_range(k, face[k]).clip(v_[k]);
  const double error = optimality_.error_without_noise(candidate_, refinement_.first_scale());
  if (!(error < best_error_)) return;
  best_error_ = error;
  best_.swap(candidate_);
}

// The floor of the test goes by the largest terms of the whole system, which may be far above those
// near an equation that holds only noise. So a point that needs the floor is refined further.
void FaceSolver::sharpen() {
  for (int step = 0; step < 2 && factored_ && best_error_ > kSharpShare; ++step) {
    refinement_.step_below_floor(v_);
    test();
  }
}

// Returns how many items moved. A plain departure shows after the first solve, so the rest of the
// refinement is spent only on a face that may be right. Unless told to `persist`, it stops once it
// only passes rounding back and forth.
Index FaceSolver::refine(double damping, double spread, bool persist) {
  refinement_.begin(v_);
  Regularisation shares = model_.is_single() ? kSingleShares : kFaceShares;
  shares.entries *= damping;
  shares.rows *= damping;
  shares.spread = spread;
  factored_ = !refinement_.is_over();
  if (factored_) system_.factor(shares, v_, refinement_.terms());
  const double first = refinement_.worst_residual();
  const double noise = model_.is_single() ? model_.epsilon : 1e3 * kEpsilon;
  for (int tests = 0; !refinement_.is_over();) {
    refinement_.step(v_);
    const double doubt = std::min(first * 1e-3, 1e2 * refinement_.worst_residual());
    const Index moved = move_items(noise * refinement_.scale() + doubt);
    if (moved > 0) return moved;
    if (!persist && refinement_.is_slow() && refinement_.is_down_to_rounding()) break;
    const bool is_close = refinement_.error_above_noise() <= (model_.is_single() ? 1e-2 : 1);
    if (refinement_.is_over() || !is_close || ++tests > 3) continue;
    test();
    if (is_solved()) return 0;
  }
  test();
  return 0;
}

// Dependent equations disagree by their rounding. The regularisation decides which of them keep
// that residual, so more of it on those with large terms frees the rest. If that does not help,
// equations that nearly hold may be kept from it by the regularisation itself.
Index FaceSolver::solve_once() {
  Index moved = refine(1, 1, false);
  const auto falls_short = [&] { return moved == 0 && !is_solved() && refinement_.error() > 1; };
  if (falls_short() && refinement_.is_down_to_rounding()) moved = refine(1, 1e6, false);
  if (falls_short() && refinement_.worst_residual() < 1e-5 * refinement_.scale()) {
    moved = refine(1e-4, 1, true);
  }
  if (moved == 0 && is_solved()) sharpen();
  return moved > 0 || is_solved() ? moved : move_items(kFloor * refinement_.scale());
}

void FaceSolver::fit_multipliers(Reals& v) {
  if (!factored_) return;
  Reals change(model_.size(), 0.0);
  for (Index k = 0; k < model_.size(); ++k) {
    if (system_.is_held(k) || (k >= model_.entries && k < model_.first_square)) continue;
    change[k] = refinement_.target[k] - model_.row_times(k, v.data()).value;
  }
  system_.solve(change);
  for (Index i = model_.entries; i < model_.size(); ++i) {
    v[i] = model_.own_range(i, face[i]).clip(v[i] + change[i]);
  }
}

int FaceSolver::settle(const Reals& centre, int limit, bool follow) {
  double fewest = kInfinity;
  double most = 0;
  double least_x = kInfinity;
  bool follows = false;
  int rounds = 0;
  for (int idle = 0; rounds < limit;) {
    ++rounds;
    hold(follows ? v_ : centre);
    const auto moved = static_cast<double>(solve_once());
    if (moved == 0) break;
    most = std::max(most, moved);
    idle = moved <= 0.75 * fewest ? 0 : idle + 1;
    if (idle > patience_for(moved, most)) break;
    fewest = std::min(fewest, moved);
    // A face without a solution leaves v far out on a ray, which is no place to go on from.
    const double x = largest(v_, 0, model_.entries);
    least_x = std::min(least_x, x);
    const double slope = largest(model_.q);
    const bool is_solution = refinement_.contraction() < 1e-2 && x <= 10 * least_x &&
                             (slope == 0 || refinement_.worst_of_entries() < 1e-5 * slope);
    follows = follow && is_solution && moved <= 0.05 * most;
  }
  return rounds;
}

}  // namespace jaxcd::sparse
