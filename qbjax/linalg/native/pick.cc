// Some entries of a vector, and the transpose of that, which adds each entry to its place in a vector of zeros.
#include "batch.h"

namespace qbjax {
namespace {

class Pick {
 public:
  Pick(const Call& call, Workspace&)
      : places_(call.integers("places")), length_(call.integer("length")), transposed_(call.integer("transposed")) {
    const Array &whole = transposed_ ? call.result(0) : call.operand(0),
                &part = transposed_ ? call.operand(0) : call.result(0);
    require(whole.type == Type::kDouble && part.type == Type::kDouble, "Only doubles can be picked.");
    require(whole.size == length_ && part.size == places_.size, "The places do not fit the vectors.");
    for (Index k = 0; k < places_.size; ++k)
      require(0 <= places_[k] && places_[k] < length_, "A place lies outside the vector.");
  }

  void operator()(const Draws<double>& draws) const {
    const double* from = draws.operand(0);
    double* to = draws.result(0);
    if (transposed_) {
      for (Index k = 0; k < length_; ++k) to[k] = 0;
      for (Index k = 0; k < places_.size; ++k) to[places_[k]] += from[k];
    } else {
      for (Index k = 0; k < places_.size; ++k) to[k] = from[places_[k]];
    }
  }

 private:
  Integers places_;
  Index length_;
  bool transposed_;
};

const Registration pick("pick", [](const Call& call) { run_as<Pick, double>(Batch(call, 1)); });

}  // namespace
}  // namespace qbjax
