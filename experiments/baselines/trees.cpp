// Input: a graph, a count, and that many rows of costs.
// Output: `seconds total_cost` for Prim, then for Kruskal.
#include "common.h"

int main() {
    Graph graph;
    size_t count = read_values<size_t>(1)[0], stride = graph.m + 1;
    std::vector<double> costs(count * stride, infinity);
    for (size_t row = 0; row < count; row++)
        std::copy_n(read_values<double>(graph.m).begin(), graph.m, &costs[row * stride]);
    std::vector<int> tree(graph.n);
    auto measure = [&](auto solve) {
        Clock clock;
        double total = 0;
        for (size_t row = 0; row < count; row++) total += solve(&costs[row * stride]);
        std::printf("%.9f %.17g\n", clock.seconds(), total);
    };
    Prim prim(graph);
    Kruskal kruskal(graph);
    measure([&](const double* row) { return prim.run<true>(row, 0, 0, tree.data()); });
    measure([&](const double* row) { return kruskal.run(row, tree.data()); });
}
