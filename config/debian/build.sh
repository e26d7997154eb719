#!/bin/sh
# Packs a built crowfly into a Debian package.
# Usage: build.sh BINARY OUTPUT-FOLDER
# DEBFULLNAME and DEBEMAIL name the maintainer, as in other Debian tools.
set -eu
umask 022
binary=$(realpath "$1")
output=$(realpath "$2")
cd "$(dirname "$0")"
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root

# Writes standard input to a file of the package.
put() {
    install -D -m 644 /dev/stdin "$root/$1"
}

install -D -s "$binary" "$root/usr/bin/crowfly"
put lib/systemd/system/crowfly.service <crowfly.service
# crowfly@red serves the VRF or table `red`, with /etc/crowfly/red.yaml.
sed -e 's/crowfly\.yaml/%i.yaml/' -e 's/^Description=.*/& for %i/' -e 's/^ExecReload=.*/& --vrf %i/' crowfly.service |
    put lib/systemd/system/crowfly@.service
"$binary" manual >"$work/manual"
gzip -9n <"$work/manual" | put usr/share/man/man8/crowfly.8.gz
for pair in bash:bash-completion/completions/crowfly zsh:zsh/vendor-completions/_crowfly \
    fish:fish/vendor_completions.d/crowfly.fish; do
    "$binary" completions "${pair%%:*}" >"$work/completions"
    put "usr/share/${pair#*:}" <"$work/completions"
done
for file in alerts.yml grafana.json; do
    put usr/share/crowfly/$file <../monitoring/$file
done
for recipe in ../drain/*; do
    install -D "$recipe" "$root/usr/share/crowfly/drain/${recipe##*/}"
done
documents=usr/share/doc/crowfly
{
    printf 'crowfly may be used under the MIT licence below, or under /usr/share/common-licenses/Apache-2.0.\n\n'
    cat ../../LICENSE-MIT
} | put $documents/copyright
(cd ../.. && find . \( -path ./README.md -o -path './docs/*' -o -path './config/*.yaml' \) -type f -print \
    -o -name target -prune) | while read -r file; do
    put "$documents/$file" <"../../$file"
done

version=$("$binary" --version)
maintainer="${DEBFULLNAME:-The crowfly authors} <${DEBEMAIL:-maintainers@crowfly.invalid}>"
printf 'crowfly (%s) unstable; urgency=medium\n\n  * %s\n\n -- %s  %s\n' "${version#* }" \
    'See "Upgrading" in docs/operating.md for what changes.' "$maintainer" "$(date -R -r "$binary")" |
    gzip -9n | put $documents/changelog.gz

# dpkg-shlibdeps insists on a source package's layout.
mkdir "$work/debian"
: >"$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O "$binary")
sed -e "s/@VERSION@/${version#* }/" -e "s|@MAINTAINER@|$maintainer|" \
    -e "s/@ARCHITECTURE@/$(dpkg --print-architecture)/" \
    -e "s/@SIZE@/$(du -sk "$root" | cut -f1)/" -e "s/@LIBRARIES@/${libraries#*=}/" control | put DEBIAN/control
install postinst prerm postrm "$root/DEBIAN"
dpkg-deb --root-owner-group --build "$root" "$output"
