#include "workspace.h"

#include <stdlib.h>

#include <cstring>
#include <new>

namespace qbjax {
namespace {

constexpr std::size_t kAlignment = 64;
constexpr std::size_t kMostBytes = std::size_t{1} << 46;
#ifdef QBJAX_SANITIZE
constexpr std::size_t kMostKept = 0;  // each array is then a block of its own, whose ends the sanitizer guards
#else
constexpr std::size_t kMostKept = std::size_t{16} << 20;
#endif

char* allocate(std::size_t bytes) {
  void* block = nullptr;
  return posix_memalign(&block, kAlignment, bytes) == 0 ? static_cast<char*>(block) : nullptr;
}

struct Kept {
  char* data = nullptr;
  std::size_t size = 0;
  ~Kept() { free(data); }
};

thread_local Kept kept;

}  // namespace

Workspace::Workspace() : data_(kept.data), size_(kept.size) {}

void* Workspace::take(Index count, std::size_t size) {
  if (count < 0 || static_cast<double>(count) * size > kMostBytes) throw std::bad_alloc();
  const std::size_t bytes = count * size, start = used_;
  used_ += (bytes / kAlignment + 1) * kAlignment;
  if (used_ <= size_) return std::memset(data_ + start, 0, bytes);
  char* block = allocate(kAlignment + bytes);
  if (!block) throw std::bad_alloc();
  *reinterpret_cast<void**>(block) = overflow_;
  overflow_ = block;
  return std::memset(block + kAlignment, 0, bytes);
}

Workspace::~Workspace() {
  if (!overflow_) return;
  while (void* block = overflow_) {
    overflow_ = *static_cast<void**>(block);
    free(block);
  }
  if (used_ > kMostKept) return;
  free(kept.data);
  kept.data = allocate(used_);
  kept.size = kept.data ? used_ : 0;
}

}  // namespace qbjax
