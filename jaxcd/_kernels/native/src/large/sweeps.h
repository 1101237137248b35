// Coordinate descent on a subproblem: moves of one entry in a box, and of two in a section.
#pragma once

#include <utility>

#include "large/subproblem.h"

namespace jaxcd::large {

// What some consecutive sweeps showed.
struct Burst {
  double rate = 0;    // by which a sweep multiplies the error
  Index changes = 0;  // entries that joined or left the face in the last sweep
  bool slow = false;  // whether conjugate gradients would be faster on a settled face
  bool found_ray = false;
};

class Sweeps {
 public:
  // Sweep until the goals seem met, or for the work of `count` sweeps over all entries. The
  // subproblem was last measured at `distance`.
  Burst run(Subproblem& problem, double distance, double count);

 private:
  struct Tally {
    double decrease = 0;  // of the objective, doubled
    double largest = 0;   // violation, in common units
    Index changes = 0;
    Index reads = 0;
    Index moves = 0;
    bool met = true;
    bool found_ray = false;
  };

  // Each returns false if its entries are held by more than `margin`, in common units.
  static bool move_entry(Subproblem& problem, Index j, double margin, Tally& tally);
  bool move_section(Subproblem& problem, Index s, Tally& tally);
  static void move_pair(Subproblem& problem, Index gains, Index loses, Tally& tally);
  void shuffle();

  Indices visited_;  // entries of boxes, and -1 - s for each section s
  std::vector<std::pair<double, std::int32_t>> gaining_;
  std::vector<std::pair<double, std::int32_t>> losing_;
  double rate_ = 0;  // as of the last burst that was long enough to tell
  bool shuffled_ = false;

  std::uint64_t random_ = 1;
};

}  // namespace jaxcd::large
