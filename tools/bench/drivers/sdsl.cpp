// Drives sdsl-lite's FM-index: `build TEXT INDEX`, or `count INDEX PATTERNS`, a count per line.
#include <fstream>
#include <iostream>
#include <string>

#include <sdsl/suffix_arrays.hpp>

// The configuration that counts fastest: plain bit vectors, with the larger and quicker rank
// support. It has no select support and next to no samples, so that it loads quickly too.
using Tree = sdsl::wt_huff<sdsl::bit_vector, sdsl::rank_support_v<>, sdsl::select_support_scan<1>,
                           sdsl::select_support_scan<0>>;
using Index = sdsl::csa_wt<Tree, 1 << 20, 1 << 20>;

int main(int argc, char** argv) {
    if (argc != 4) return 2;
    Index index;
    if (std::string(argv[1]) == "build") {
        sdsl::construct(index, argv[2], 1);
        return !sdsl::store_to_file(index, argv[3]);
    }
    std::ios::sync_with_stdio(false);
    std::ifstream patterns(argv[3]);
    if (!patterns || !sdsl::load_from_file(index, argv[2])) return 1;
    for (std::string line; std::getline(patterns, line);)
        std::cout << sdsl::count(index, line.begin(), line.end()) << '\n';
}
