// Aligned storage that is allocated once and reused.
#pragma once

#include <algorithm>
#include <memory>

#include "core/simd.h"

namespace jaxcd {

// The length of the whole vectors of doubles that hold `count` values.
constexpr Index padded(Index count) {
  return (count + kLanes<double> - 1) / kLanes<double> * kLanes<double>;
}

template <class T>
class Array {
 public:
  // Make room for `count` values and a vector more. What the array holds is then unspecified.
  void reserve(Index count) {
    if (count <= room_) return;
    std::size_t bytes = count * sizeof(T) + 2 * std::size_t{kVectorBytes};
    memory_.reset(new char[bytes]);
    void* first = memory_.get();
    data_ = static_cast<T*>(std::align(kVectorBytes, kVectorBytes, first, bytes));
    room_ = count;
  }

  void assign(Index count, T value) {
    reserve(count);
    std::fill_n(data_, count, value);
  }

  operator T*() { return data_; }
  operator const T*() const { return data_; }

 private:
  std::unique_ptr<char[]> memory_;
  T* data_ = nullptr;
  Index room_ = -1;
};

// A list of indices with a fixed capacity.
class List {
 public:
  void reserve(Index count) { items_.reserve(count); }
  void clear() { size_ = 0; }
  void push(Index item) { items_[size_++] = item; }
  // Without a branch, which would often be mispredicted.
  void push_if(bool wanted, Index item) {
    items_[size_] = item;
    size_ += static_cast<Index>(wanted);
  }
  // `first` plus the place of each bit that is set.
  void push_bits(unsigned bits, Index first) {
    Index* next = items_ + size_;
    for (; bits != 0; bits &= bits - 1) *next++ = first + __builtin_ctz(bits);
    size_ = next - items_;
  }
  // The last item takes its place.
  void remove(Index place) { items_[place] = items_[--size_]; }

  Index size() const { return size_; }
  Index operator[](Index place) const { return items_[place]; }
  const Index* begin() const { return items_; }
  const Index* end() const { return begin() + size_; }

 private:
  Array<Index> items_;
  Index size_ = 0;
};

}  // namespace jaxcd
