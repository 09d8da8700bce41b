// COIN-OR Vol with LEMON's Kruskal, for rows Ax ≤ b of zeros and ones on a spanning tree.
// Input: a graph, its weights, the numbers of rows and of entries, b, each entry's row, each
// entry's edge, then Vol's first alpha, least alpha, alpha interval, yellow interval and
// iteration limit. Output: a trace.
#include <coin/VolVolume.hpp>
#include <lemon/kruskal.h>
#include <lemon/smart_graph.h>

#include "common.h"

struct Hooks : VOL_user_hooks {
    Graph input;
    std::vector<double> weights = read_values<double>(input.m);
    std::vector<int> sizes = read_values<int>(2);
    std::vector<double> limits = read_values<double>(sizes[0]);
    std::vector<int> starts, rows;  // A, column by column
    lemon::SmartGraph graph;
    lemon::SmartGraph::EdgeMap<double> costs{graph};
    std::vector<lemon::SmartGraph::Edge> tree;
    Trace trace;

    Hooks() : starts(input.m + 1), rows(sizes[1]) {
        auto entry_rows = read_values<int>(sizes[1]), entry_edges = read_values<int>(sizes[1]);
        for (int edge : entry_edges) starts[edge]++;
        std::partial_sum(starts.begin(), starts.end(), starts.begin());
        for (int i = sizes[1]; i--;) rows[--starts[entry_edges[i]]] = entry_rows[i];
        for (int v = 0; v < input.n; v++) graph.addNode();
        for (int e = 0; e < input.m; e++)
            graph.addEdge(graph.nodeFromId(input.tails[e]), graph.nodeFromId(input.heads[e]));
    }

    int compute_rc(const VOL_dvector& dual, VOL_dvector& reduced) override {
        for (int e = 0; e < input.m; e++) {
            double cost = weights[e];
            for (int i = starts[e]; i < starts[e + 1]; i++) cost += dual.v[rows[i]];
            costs[graph.edgeFromId(e)] = reduced.v[e] = cost;
        }
        return 0;
    }

    int solve_subproblem(const VOL_dvector& dual, const VOL_dvector&, double& bound, VOL_dvector& x,
                         VOL_dvector& violation, double& cost) override {
        tree.clear();
        bound = lemon::kruskal(graph, costs, std::back_inserter(tree));
        x = 0, cost = 0;
        for (int row = 0; row < sizes[0]; row++)
            violation.v[row] = -limits[row], bound -= dual.v[row] * limits[row];
        for (auto edge : tree) {
            int e = graph.id(edge);
            x.v[e] = 1, cost += weights[e];
            for (int i = starts[e]; i < starts[e + 1]; i++) violation.v[rows[i]] += 1;
        }
        trace.offer(bound);
        return 0;
    }

    int heuristics(const VOL_problem&, const VOL_dvector&, double& value) override {
        value = std::numeric_limits<double>::max();
        return 0;
    }
};

int main() {
    Hooks hooks;
    auto settings = read_values<double>(5);
    VOL_problem problem;
    problem.psize = hooks.input.m, problem.dsize = hooks.sizes[0];
    problem.dual_lb.allocate(problem.dsize), problem.dual_lb = 0;
    problem.dual_ub.allocate(problem.dsize), problem.dual_ub = 1e31;
    problem.parm.printflag = 0;
    problem.parm.alphainit = settings[0], problem.parm.alphamin = settings[1];
    problem.parm.alphaint = settings[2], problem.parm.yellowtestinvl = settings[3];
    problem.parm.maxsgriters = settings[4];
    hooks.trace = Trace();
    problem.solve(hooks, false);
    hooks.trace.print();
}
