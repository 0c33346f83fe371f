// Scratch memory for one call of a kernel.
#pragma once

#include <cstddef>

#include "simd.h"

namespace qbjax {

// It hands out zeroed memory, and takes it all back when it is destroyed. A thread has one at a time, and keeps the
// memory for its next call, since fresh pages cost more than a small kernel's work.
class Workspace {
 public:
  Workspace();
  Workspace(const Workspace&) = delete;
  Workspace& operator=(const Workspace&) = delete;
  ~Workspace();

  // Throws std::bad_alloc, which the handler turns into an error of XLA's.
  template <class T>
  T* array(Index count) {
    return static_cast<T*>(take(count, sizeof(T)));
  }

 private:
  void* take(Index count, std::size_t size);

  char* data_;
  std::size_t size_, used_ = 0;
  void* overflow_ = nullptr;  // blocks that did not fit the thread's memory, each of which points to the one before
};

}  // namespace qbjax
