#include "sparse/face.h"
#include "sparse/tune.h"

namespace jaxcd::sparse {
namespace {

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
    if (std::all_of(first, last, [&](Index j) { return model_.own_range(j, face[j]).is_point(); })) {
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
    if (TUNE(V,0) > 1 && moved < 4) LOG("        move %ld %s held %d out %.1e terms %.1e centre %.1e\n", k, k < model_.entries ? "entry" : "row", held, out, terms[k], centre_[k]);
    face[k] = next_piece(model_.costs[k], face[k], right);
    ++moved;
  }
  return moved;
}

void FaceSolver::test() {
  candidate_.resize(model_.size());
  for (Index k = 0; k < model_.size(); ++k) candidate_[k] = model_.own_range(k, face[k]).clip(v_[k]);
  const double error = optimality_.error_without_noise(candidate_, refinement_.first_scale());
  LOG("      test %.1e\n", error);
  if (!(error < best_error_)) return;
  best_error_ = error;
  best_.swap(candidate_);
}

// Returns how many items moved. A plain departure shows after the first solve, so the rest of the
// refinement is spent only on a face that may be right.
Index FaceSolver::refine(double damping) {
  refinement_.begin(v_);
  if (!refinement_.is_over()) {
    const double rows = model_.is_single() ? TUNE(FDS,1e-6) : TUNE(FD,1e-10);
    system_.factor({damping * TUNE(FR,1e-7), damping * rows, TUNE(FP,1e-14)}, v_, refinement_.terms());
  }
  const double first = refinement_.worst_residual();
  const double noise = model_.is_single() ? model_.epsilon : 1e3 * kEpsilon;
  for (int tests = 0; !refinement_.is_over();) {
    refinement_.step(v_);
    const double doubt = std::min(first * 1e-3, 1e2 * refinement_.worst_residual());
    const Index moved = move_items(noise * refinement_.scale() + doubt);
    if (moved > 0) return moved;
    const bool is_close = refinement_.error_above_noise() <= (model_.is_single() ? 1e-2 : 1);
    if (refinement_.is_over() || !is_close || ++tests > 3) continue;
    test();
    if (is_solved()) return 0;
  }
  test();
  return 0;
}

// Equations that nearly hold may only be kept from it by the regularisation.
Index FaceSolver::solve_once() {
  Index moved = refine(1);
  const bool nearly = refinement_.worst_residual() < TUNE(NEARLY,1e-5) * refinement_.scale();
  if (moved == 0 && !is_solved() && refinement_.error() > 1 && nearly) moved = refine(TUNE(DAMP,1e-4));
  return moved > 0 || is_solved() ? moved : move_items(kFloor * refinement_.scale());
}

int FaceSolver::settle(const Reals& centre, int limit) {
  Index fewest = model_.size() + 1;
  int rounds = 0;
  if (TUNE(V,0) > 1) centre_ = centre;
  for (int patience = 0; rounds < limit;) {
    ++rounds;
    COUNT(3);
    hold(centre);
    const Index moved = solve_once();
    LOG("    round %d moved %ld\n", rounds, moved);
    if (moved == 0) break;
    const bool fewer = static_cast<double>(moved) <= TUNE(FEWER,0.75) * static_cast<double>(fewest);
    patience = fewer ? 0 : patience + 1;
    if (patience > (moved <= TUNE(FEW,4) ? TUNE(PAT,1) : 0)) break;
    fewest = std::min(fewest, moved);
  }
  return rounds;
}

}  // namespace jaxcd::sparse
