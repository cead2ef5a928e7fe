// E^T K E from the element matrices whose sum is K. _pde/galerkin/triple_product.py has the same
// in SciPy, whose loops are slower, as they do not know the size of a block.
//
// E is a matrix of numbers, and each entry of K is a block of components x components. Every row is
// a sum of other rows, gathered in a sparse accumulator: Gustavson, Two fast algorithms for sparse
// matrices, ACM Transactions on Mathematical Software 4 (1978).
#include <algorithm>
#include <cstdint>
#include <memory>
#include <new>
#include <numeric>
#include <vector>

#include "export.h"

namespace {

struct Rows {  // A matrix of numbers, in compressed rows.
  const int32_t* starts;
  const int32_t* columns;
  const double* weights;
};

struct BlockRows {  // And one of blocks.
  std::vector<int64_t> starts{0};
  std::vector<int32_t> columns;
  std::vector<double> blocks;
};

struct Elements {
  const double* matrices;       // count x components x shapes x components x shapes.
  const int32_t* connectivity;  // count x shapes.
  int64_t count, shapes, components;
};

// One row of blocks, while it is summed. kSize is the numbers in a block, or 0 if it is not fixed.
template <int kSize>
class Accumulator {
 public:
  Accumulator(int64_t width, int64_t size) : size_(size), slots_(width, -1) {}

  int64_t Size() const { return kSize ? kSize : size_; }
  const std::vector<int32_t>& Columns() const { return columns_; }

  double* Block(int32_t column) {
    if (slots_[column] < 0) Open(column);
    return blocks_.data() + slots_[column] * Size();
  }

  void Add(int32_t column, double weight, const double* __restrict block) {
    double* __restrict sum = Block(column);
#pragma GCC unroll 16
    for (int64_t k = 0; k < Size(); ++k) sum[k] += weight * block[k];
  }

  void Clear() {
    std::fill_n(blocks_.data(), columns_.size() * Size(), 0.0);
    for (const int32_t column : columns_) slots_[column] = -1;
    columns_.clear();
  }

  // Makes this the matrix's next row, with its columns in rising order.
  void MoveTo(BlockRows& matrix) {
    std::sort(columns_.begin(), columns_.end());
    matrix.columns.insert(matrix.columns.end(), columns_.begin(), columns_.end());
    for (const int32_t column : columns_)
      matrix.blocks.insert(matrix.blocks.end(), Block(column), Block(column) + Size());
    matrix.starts.push_back(matrix.columns.size());
    Clear();
  }

 private:
  void Open(int32_t column) {
    slots_[column] = columns_.size();
    columns_.push_back(column);
    if (blocks_.size() < columns_.size() * Size()) blocks_.resize(2 * columns_.size() * Size());
  }

  int64_t size_;
  std::vector<int32_t> slots_;  // Where each column's block is, or -1.
  std::vector<int32_t> columns_;
  std::vector<double> blocks_;
};

template <int kSize>
BlockRows Assemble(const Elements& elements, int64_t points) {
  const auto [matrices, connectivity, count, shapes, components] = elements;
  const int64_t order = components * shapes;

  // The places in `connectivity`, sorted by their point.
  std::vector<int64_t> starts(points + 1);
  for (int64_t place = 0; place < count * shapes; ++place) ++starts[connectivity[place]];
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  std::vector<int64_t> places(count * shapes);
  for (int64_t place = count * shapes; place--;) places[--starts[connectivity[place]]] = place;

  BlockRows stiffness;
  stiffness.blocks.reserve(count * order * order);
  Accumulator<kSize> row(points, components * components);
  for (int64_t point = 0; point < points; ++point) {
    for (int64_t k = starts[point]; k < starts[point + 1]; ++k) {
      const int64_t element = places[k] / shapes;
      const double* own_rows = matrices + (element * order + places[k] % shapes) * order;
      for (int64_t shape = 0; shape < shapes; ++shape) {
        double* block = row.Block(connectivity[element * shapes + shape]);
        for (int64_t i = 0; i < components; ++i)
          for (int64_t j = 0; j < components; ++j)
            block[i * components + j] += own_rows[(i * order + j) * shapes + shape];
      }
    }
    row.MoveTo(stiffness);
  }
  return stiffness;
}

template <int kSize>
BlockRows Product(const Elements& elements, Rows e, Rows e_transposed, int64_t points,
                  int64_t dofs) {
  const BlockRows stiffness = Assemble<kSize>(elements, points);
  const int64_t size = elements.components * elements.components;
  Accumulator<kSize> half(points, size);  // A row of E^T K.
  Accumulator<kSize> whole(dofs, size);
  BlockRows product;
  product.blocks.reserve(2 * stiffness.blocks.size());  // A guess, which spares most copies.
  for (int64_t dof = 0; dof < dofs; ++dof) {
    for (int64_t a = e_transposed.starts[dof]; a < e_transposed.starts[dof + 1]; ++a) {
      const int32_t point = e_transposed.columns[a];
      for (int64_t b = stiffness.starts[point]; b < stiffness.starts[point + 1]; ++b)
        half.Add(stiffness.columns[b], e_transposed.weights[a], &stiffness.blocks[b * size]);
    }
    for (const int32_t point : half.Columns()) {
      const double* block = half.Block(point);
      for (int64_t b = e.starts[point]; b < e.starts[point + 1]; ++b)
        whole.Add(e.columns[b], e.weights[b], block);
    }
    half.Clear();
    whole.MoveTo(product);
  }
  return product;
}

}  // namespace

// Each of the two structs is a `Rows`: E, which is points x dofs, and its transpose. Writes where
// the product's rows start, and returns it for RbfxTakeProduct, or null if memory runs out.
RBFX_EXPORT void* RbfxTripleProduct(const double* matrices, const int32_t* connectivity,
                                    int64_t count, int64_t shapes, int64_t components,
                                    const int64_t* structs, int64_t points, int64_t dofs,
                                    int64_t* starts) try {
  static_assert(sizeof(Rows) == 3 * sizeof(int64_t));
  const Rows* factors = reinterpret_cast<const Rows*>(structs);
  const Elements elements{matrices, connectivity, count, shapes, components};
  const auto multiply = components == 1   ? Product<1>
                        : components == 2 ? Product<4>
                        : components == 3 ? Product<9>
                        : components == 4 ? Product<16>
                                          : Product<0>;
  auto* product = new BlockRows(multiply(elements, factors[0], factors[1], points, dofs));
  std::copy(product->starts.begin(), product->starts.end(), starts);
  return product;
} catch (const std::bad_alloc&) {
  return nullptr;
}

// Copies the product out, and frees it.
RBFX_EXPORT void RbfxTakeProduct(void* handle, int32_t* columns, double* blocks) {
  const std::unique_ptr<BlockRows> product(static_cast<BlockRows*>(handle));
  std::copy(product->columns.begin(), product->columns.end(), columns);
  std::copy(product->blocks.begin(), product->blocks.end(), blocks);
}
