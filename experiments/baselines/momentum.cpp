// Momentum steps on the degree limits, with array Prim, for each of many rows of costs.
// Input: a graph, its limits, the iterations, the first step size, the momentum, a count, and
// that many rows of costs. Output: `seconds total_bound`.
#include "common.h"

int main() {
    Graph graph;
    auto limits = read_values<double>(graph.n);
    auto settings = read_values<double>(3);
    int iterations = settings[0];
    double size = settings[1], momentum = settings[2];
    size_t count = read_values<size_t>(1)[0];
    auto weights = read_values<double>(count * graph.m);

    Prim prim(graph);
    std::vector<double> costs(graph.m + 1, infinity), excess(graph.n);
    std::vector<int> tree(graph.n);
    Clock clock;
    double total = 0;
    for (size_t row = 0; row < count; row++) {
        const double* own = &weights[row * graph.m];
        std::vector<double> prices(graph.n), velocity(graph.n);
        double best = -infinity;
        for (int step = 0; step < iterations; step++) {
            for (int e = 0; e < graph.m; e++)
                costs[e] = own[e] + prices[graph.tails[e]] + prices[graph.heads[e]];
            double value = prim.run<true>(costs.data(), 0, 0, tree.data());
            for (int v = 0; v < graph.n; v++) {
                excess[v] = -limits[v];
                value -= limits[v] * prices[v];
            }
            for (int i = 0; i + 1 < graph.n; i++) {
                excess[graph.tails[tree[i]]]++;
                excess[graph.heads[tree[i]]]++;
            }
            best = std::max(best, value);
            double left = 1 - double(step) / iterations;
            for (int v = 0; v < graph.n; v++) {
                velocity[v] = momentum * velocity[v] + (1 - momentum) * excess[v];
                double direction = 0.8 * velocity[v] + 0.2 * excess[v];
                prices[v] = std::max(prices[v] + size * left * left * left * direction, 0.0);
            }
        }
        total += best;
    }
    std::printf("%.9f %.17g\n", clock.seconds(), total);
}
