#!/usr/bin/env bash
# Checks the C code with GCC's warnings and its static analyser, and the header also as C++.
set -euo pipefail
cd "$(dirname "$0")"

flags=(-Iinclude -Wall -Wextra -Wpedantic -Wconversion -Wcast-qual -Wformat=2 -Wundef -Werror)
for source in examples/*.c tests/*.c ../../benches/c/src/*.c; do
    gcc -std=c99 -fanalyzer -Wshadow -Wstrict-prototypes "${flags[@]}" -S -o /dev/null "$source"
done
g++ -std=c++11 -x c++ "${flags[@]}" -fsyntax-only examples/hello.c
