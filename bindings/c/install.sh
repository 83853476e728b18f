#!/usr/bin/env bash
# Builds and installs the C libraries, their header, their pkg-config files and their daemon.
set -euo pipefail

usage() {
    cat <<END
usage: $0 [--from DIR] PREFIX

  PREFIX      Where to install, such as /usr/local or ~/.local
  --from DIR  Do not build, but take libcrossmem_c.so, libcrossmem_c.a and svcd from DIR
  LIBDIR      In the environment: the libraries' folder below PREFIX. The default is lib
  DESTDIR     In the environment: a staging folder that is put before every path
END
}

built=
if [[ ${1-} == --from && $# -ge 2 ]]; then
    built=$2
    shift 2
fi
if [[ ${1-} == -h || ${1-} == --help ]]; then
    usage
    exit
elif [[ $# -ne 1 || -z $1 || $1 == -* ]]; then
    usage >&2
    exit 2
fi
prefix=$(realpath --canonicalize-missing --no-symlinks "$1")
libdir=${LIBDIR:-lib}
if [[ $prefix$libdir == *[[:space:]\"\'\\\$\#]* ]]; then
    echo "$0: pkg-config cannot pass on a path with a blank, a quote, \\, \$ or #" >&2
    exit 2
fi

package=$(dirname "$(realpath "$0")")
version=$(sed -n 's/^version = "\(.*\)"$/\1/p' "$package/../../Cargo.toml")
soname=$(grep -o 'libcrossmem\.so\.[0-9]*' "$package/build.rs")
if [[ -z $built ]]; then
    target=${CARGO_TARGET_DIR:-$package/../../target}
    # Without the rlib, which would rule out link-time optimisation.
    CROSSMEM_PREFIX=$prefix cargo rustc --profile optimized --locked --manifest-path "$package/Cargo.toml" \
        --target-dir "$target" --crate-type cdylib,staticlib
    cargo build --profile optimized --locked --manifest-path "$package/../../svcd/Cargo.toml" \
        --target-dir "$target"
    built=$target/optimized
fi

lib=${DESTDIR-}$prefix/$libdir
install -D -m 644 "$package/include/crossmem.h" "${DESTDIR-}$prefix/include/crossmem.h"
install -D -m 644 "$built/libcrossmem_c.a" "$lib/libcrossmem.a"
install -m 755 "$built/libcrossmem_c.so" "$lib/$soname"
ln -sf "$soname" "$lib/libcrossmem.so"
if [[ -e $built/svcd ]]; then
    install -D -m 755 "$built/svcd" "${DESTDIR-}$prefix/bin/crossmem-svcd"
else
    echo "$0: $built has no svcd, so programs must find one on PATH" >&2
fi

# Arguments: the name, the libraries, and those that only a static link adds.
describe() {
    install -D -m 644 /dev/stdin "$lib/pkgconfig/$1.pc" <<END
prefix=$prefix
includedir=\${prefix}/include
libdir=\${prefix}/$libdir

Name: $1
Description: Zero-copy calls and posts between Linux processes, through shared memory
Version: $version
Cflags: -I\${includedir}
Libs: -L\${libdir} $2
Libs.private: $3
END
}
system_libraries="-lutil -lrt -lpthread -lm -ldl"
describe crossmem -lcrossmem "$system_libraries"
# Given both, a linker takes the shared library, even after pkg-config --static.
describe crossmem-static "-l:libcrossmem.a -Wl,--gc-sections $system_libraries" ""
echo "Installed crossmem $version in ${DESTDIR-}$prefix" >&2
