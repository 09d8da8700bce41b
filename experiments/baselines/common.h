// What the baselines share: the instance on standard input, a trace on standard output, and
// the two textbook spanning tree algorithms.
#include <algorithm>
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <limits>
#include <numeric>
#include <vector>

constexpr double infinity = std::numeric_limits<double>::infinity();

// The input is a stream of float64 values.
template <class T>
std::vector<T> read_values(size_t count) {
    std::vector<double> values(count);
    if (std::fread(values.data(), sizeof(double), count, stdin) != count) std::exit(1);
    return std::vector<T>(values.begin(), values.end());
}

struct Graph {
    int n, m;
    std::vector<int> tails, heads;

    Graph() {
        auto sizes = read_values<int>(2);
        n = sizes[0], m = sizes[1];
        tails = read_values<int>(m), heads = read_values<int>(m);
    }
};

class Clock {
    std::chrono::steady_clock::time_point start = std::chrono::steady_clock::now();

public:
    double seconds() const {
        return std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
    }
};

// Prints a line `seconds bound` for each better bound, and one for the end of the run.
class Trace {
    Clock clock;
    std::vector<std::pair<double, double>> points;

public:
    double best = -infinity;

    bool offer(double bound) {
        if (!(bound > best)) return false;
        points.emplace_back(clock.seconds(), best = bound);
        return true;
    }

    void print() {
        points.emplace_back(clock.seconds(), best);
        for (auto [seconds, bound] : points) std::printf("%.9f %.17g\n", seconds, bound);
    }
};

// Array Prim over a shrinking list of outside vertices. `costs[m]` must be infinite.
class Prim {
    int n;
    std::vector<int> table, outside, link;
    std::vector<double> distance;

public:
    explicit Prim(const Graph& graph)
        : n(graph.n), table(n * n, graph.m), outside(n), link(n), distance(n) {
        for (int e = 0; e < graph.m; e++)
            table[graph.tails[e] * n + graph.heads[e]] = table[graph.heads[e] * n + graph.tails[e]] = e;
    }

    // The cost of joining all other vertices to `first` and `second`, which may be the same.
    template <bool with_edges>
    double run(const double* costs, int first, int second, int* tree = nullptr) {
        int left = 0;
        for (int v = 0; v < n; v++) {
            if (v == first || v == second) continue;
            outside[left] = v, link[left] = table[first * n + v];
            distance[left] = costs[link[left]], left++;
        }
        double total = 0;
        for (int vertex = second; left > 0;) {
            const int* row = &table[vertex * n];
            double least = infinity;
            int nearest = 0;
            for (int i = 0; i < left; i++) {
                int edge = row[outside[i]];
                if (with_edges) link[i] = costs[edge] < distance[i] ? edge : link[i];
                double offer = distance[i] = std::min(distance[i], costs[edge]);
                nearest = offer < least ? i : nearest;
                least = std::min(least, offer);
            }
            total += least, vertex = outside[nearest], left--;
            if (with_edges) *tree++ = link[nearest], link[nearest] = link[left];
            outside[nearest] = outside[left], distance[nearest] = distance[left];
        }
        return total;
    }
};

class Kruskal {
    const Graph& graph;
    std::vector<std::pair<double, int>> order;
    std::vector<int> parent;

    int root(int v) {
        while (parent[v] != v) v = parent[v] = parent[parent[v]];
        return v;
    }

public:
    explicit Kruskal(const Graph& graph) : graph(graph), order(graph.m), parent(graph.n) {}

    double run(const double* costs, int* tree) {
        for (int e = 0; e < graph.m; e++) order[e] = {costs[e], e};
        std::sort(order.begin(), order.end(), [](auto& a, auto& b) { return a.first < b.first; });
        std::iota(parent.begin(), parent.end(), 0);
        double total = 0;
        int missing = graph.n - 1;
        for (auto [cost, e] : order) {
            int one = root(graph.tails[e]), other = root(graph.heads[e]);
            if (one == other) continue;
            parent[one] = other, total += cost, *tree++ = e;
            if (--missing == 0) break;
        }
        return total;
    }
};
