// LAG_RLT of Pereira, Gendreau and da Cunha (2015), written from §2 and §5 of the paper.
// Input: a graph, the m×m costs, an upper bound, the iterations, the first step factor, and the
// iterations without a better bound after which it halves. Output: a trace.
#include "common.h"

int main() {
    Graph graph;
    const int n = graph.n, m = graph.m, stride = m + 1;
    std::vector<double> costs(size_t(m) * stride, infinity), prices(stride, infinity);
    for (int e = 0; e < m; e++) std::copy_n(read_values<double>(m).begin(), m, &costs[e * stride]);
    auto settings = read_values<double>(4);
    double upper_bound = settings[0], factor = settings[2];

    Trace trace;
    Prim prim(graph);
    std::vector<int> outer(n - 1), inner((n - 1) * (n - 2));
    std::vector<char> paired(size_t(m) * m);
    auto each_pair = [&](auto visit) {
        for (int i = 0; i < n - 1; i++)
            for (int j = 0; j < n - 2; j++) visit(outer[i], inner[i * (n - 2) + j]);
    };
    for (int iteration = 0, stalled = 0; iteration < settings[1]; iteration++) {
        for (int e = 0; e < m; e++) {
            const double* row = &costs[e * stride];
            prices[e] = row[e] + prim.run<false>(row, graph.tails[e], graph.heads[e]);
        }
        double bound = prim.run<true>(prices.data(), 0, 0, outer.data());
        stalled = trace.offer(bound) ? 0 : stalled + 1;
        if (stalled >= settings[3]) factor /= 2, stalled = 0;

        // The subgradient has at most (n−1)(n−2) entries, so the step touches only those.
        for (int i = 0; i < n - 1; i++) {
            int e = outer[i];
            prim.run<true>(&costs[e * stride], graph.tails[e], graph.heads[e], &inner[i * (n - 2)]);
        }
        int violated = 0;
        each_pair([&](int e, int f) { paired[e * m + f] = 1; });
        each_pair([&](int e, int f) { violated += !paired[f * m + e]; });
        if (violated == 0) break;
        double step = factor * (upper_bound - bound) / violated;
        each_pair([&](int e, int f) {
            if (!paired[f * m + e]) costs[e * stride + f] += step, costs[f * stride + e] -= step;
        });
        each_pair([&](int e, int f) { paired[e * m + f] = 0; });
    }
    trace.print();
}
