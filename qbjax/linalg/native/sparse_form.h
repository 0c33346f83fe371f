// The nonzero derivatives of a model's equations, as `SparseForm` in sparse_form.py lays them out.
#pragma once

#include "call.h"
#include "workspace.h"

namespace qbjax {

enum class Period { kLead, kCurrent, kLag, kShock };

struct Entry {
  Index equation, slot;
  Period period;
  Index variable;  // or the shock
};

// From the call's first operand and its settings.
struct Sparsity {
  Sparsity(const Call& call, Workspace& space);

  const Entry* begin() const { return entries; }
  const Entry* end() const { return entries + starts[size]; }

  Index size, slots, shocks;
  Index first_state, states, first_forward, forward;
  Entry* entries;
  Index* starts;  // of each equation's entries, and their end
};

inline Sparsity::Sparsity(const Call& call, Workspace& space)
    : size(call.operand(0).rows), slots(call.operand(0).columns), shocks(call.integer("shocks")) {
  const Integers blocks = call.integers("blocks"), columns = call.integers("columns");
  require(blocks.size == 3 && columns.size == size * slots && shocks >= 0, "The sparsity does not fit the equations.");
  first_state = blocks[0], states = blocks[1] - blocks[0], first_forward = blocks[2], forward = size - blocks[2];
  require(0 <= first_state && first_state <= first_forward && first_forward <= blocks[1] && blocks[1] <= size,
          "The blocks of variables are out of order.");
  entries = space.array<Entry>(columns.size);
  starts = space.array<Index>(size + 1);
  const Index first_lag = forward + size, first_shock = first_lag + states;
  for (Index i = 0, count = 0; i < size; starts[++i] = count)
    for (Index slot = 0; slot < slots; ++slot) {
      const Index column = columns[i * slots + slot];
      if (column < 0) continue;
      require(column < first_shock + shocks, "The sparsity names a column that does not exist.");
      entries[count++] = column < forward       ? Entry{i, slot, Period::kLead, first_forward + column}
                         : column < first_lag   ? Entry{i, slot, Period::kCurrent, column - forward}
                         : column < first_shock ? Entry{i, slot, Period::kLag, first_state + column - first_lag}
                                                : Entry{i, slot, Period::kShock, column - first_shock};
    }
}

// The values of `Code` in results/status.py.
constexpr double kUnique = 1, kIndeterminate = 2, kExplosive = 3, kNotConverged = 5;

}  // namespace qbjax
