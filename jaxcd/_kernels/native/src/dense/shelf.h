// A few small workspaces, kept from one call to the next.
//
// A loop that solves one small problem at each step would otherwise spend most of its time
// allocating, and factorising matrices that have not changed. What a workspace last held never
// affects an answer.
#pragma once

#include <algorithm>
#include <array>
#include <exception>
#include <memory>
#include <mutex>
#include <vector>

#include "core/problem.h"

namespace jaxcd::dense {

template <class Item>
class Shelf {
 public:
  // Gives its item back when it ends, unless an exception may have left that half made.
  struct Loan {
    Loan() = default;
    Loan(const Loan&) = delete;
    Loan& operator=(const Loan&) = delete;
    Loan(Loan&&) = delete;
    Loan& operator=(Loan&&) = delete;
    ~Loan() {
      if (item && keep && std::uncaught_exceptions() == 0) shared().put(*this);
    }

    std::unique_ptr<Item> item;
    std::vector<Index> shape;
    bool keep = false;
  };

  // The item last used for this shape, or a new one.
  static void lend(std::vector<Index> shape, bool keep, Loan& loan) {
    loan.shape = std::move(shape);
    loan.keep = keep;
    if (keep) shared().take(loan);
    if (!loan.item) loan.item = std::make_unique<Item>();
  }

 private:
  struct Slot {
    std::unique_ptr<Item> item;
    std::vector<Index> shape;
  };

  // Never destroyed, since threads may still be at work when the process exits.
  static Shelf& shared() {
    static auto* const shelf = new Shelf;
    return *shelf;
  }

  void take(Loan& loan) {
    const std::lock_guard<std::mutex> lock(mutex_);
    for (Slot& slot : slots_) {
      if (!slot.item || slot.shape != loan.shape) continue;
      loan.item = std::move(slot.item);
      return;
    }
  }

  // At the front. It takes the first empty slot's room, or else the oldest item's.
  void put(Loan& loan) {
    const std::lock_guard<std::mutex> lock(mutex_);
    const auto room =
        std::find_if(slots_.begin(), slots_.end() - 1, [](const Slot& slot) { return !slot.item; });
    std::swap(room->item, loan.item);
    std::swap(room->shape, loan.shape);
    std::rotate(slots_.begin(), room, room + 1);
  }

  std::mutex mutex_;
  std::array<Slot, 8> slots_;
};

}  // namespace jaxcd::dense
