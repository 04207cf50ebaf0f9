#!/bin/bash
# build.sh REGISTRY makes images with real tools, pushes them, and saves archives of some.
set -euo pipefail
registry=$1
umask 022
echo "{}" >"$DOCKER_CONFIG/config.json"

xattr() { setfattr --no-dereference --name="$2" --value="$3" "$1"; }

# first DIR fills a root with every kind of file.
first() (
  cd "$1"
  mkdir -p becomes-file bin dev etc/conf.d home/user tmp usr/lib var/cache/old "deep/$(printf 'n%.0s' {1..120})/$(printf 'm%.0s' {1..120})"
  echo tool >bin/tool && chown 0:42 bin/tool && chmod 6755 bin/tool && ln bin/tool bin/same
  echo ping >bin/ping && xattr bin/ping security.capability 0x0100000200200000000000000000000000000000
  echo one >etc/conf.d/one && echo two >etc/conf.d/two && echo old >var/cache/old/file && echo file >becomes-folder
  echo private >home/user/'naïve name' && xattr home/user user.note hello && chown -R 3000000:1000 home/user && chmod 700 home/user
  ln -s usr/lib lib && ln -s "/$(printf 'x%.0s' {1..150})" dangling && chown -h 7:7 dangling
  mkfifo tmp/fifo && mknod dev/null c 1 3 && chmod 1777 tmp
  find . -exec touch --no-dereference --date='2020-02-03 04:05:06.789 UTC' {} +
)

# second DIR changes it in every way.
second() (
  cd "$1"
  rm -r etc/conf.d/one var/cache becomes-folder becomes-file
  mkdir -p var/cache becomes-folder && echo new >var/cache/new && echo folder >becomes-file
  chmod 750 bin && echo more >>etc/conf.d/two && ln etc/conf.d/two etc/linked
  find . -newermt 2021-01-01 -exec touch --no-dereference --date='2020-06-07 08:09:10 UTC' {} +
)

copy() { skopeo --insecure-policy copy --quiet --src-tls-verify=false --dest-tls-verify=false "$@"; }

umoci init --layout layout && umoci new --image layout:umoci
for step in first second; do
  umoci unpack --image layout:umoci "bundle-$step"
  $step "bundle-$step/rootfs"
  umoci repack --image layout:umoci "bundle-$step"
done
umoci insert --image layout:umoci --opaque bundle-first/rootfs/home /etc/conf.d
copy oci:layout:umoci "docker://$registry/umoci"
copy --dest-compress-format zstd oci:layout:umoci "docker://$registry/zstd"
copy oci:layout:umoci oci-archive:umoci.oci.tar

buildah() { command buildah --root "$PWD/storage" --runroot "$PWD/run" --storage-driver vfs "$@"; }
image=scratch
for step in first second; do
  container=$(buildah from --pull-never "$image")
  $step "$(buildah mount "$container")"
  image=$(buildah commit --quiet --rm --format docker "$container" "$step")
done
buildah push --quiet --tls-verify=false "$image" "docker://$registry/buildah"
buildah push --quiet "$image" docker-archive:buildah.docker.tar:built:1
bzip2 buildah.docker.tar

# The upper layer has no entries for its folders, and writes below a link.
mkdir -p lower upper/{tmp,home/user,etc/conf.d,var/cache,lib}
first lower
upper=(tmp/x home/user/y etc/conf.d/.wh.one var/cache/.wh..wh..opq var/cache/z lib/shadow)
(cd upper && touch --date='2020-06-07 UTC' "${upper[@]}")
for format in gnu posix; do
  flags=(--format="$format")
  [[ $format == gnu ]] || flags+=(--xattrs --xattrs-include='*')
  tar -cf "$format-1.tar" "${flags[@]}" -C lower .
  tar -czf "$format-2.tar" "${flags[@]}" -C upper "${upper[@]}"
done
busybox tar -cf busybox-1.tar -C lower .
busybox tar -cf busybox-2.tar -C upper "${upper[@]}"
for tool in gnu posix busybox; do
  crane append --new_layer "$tool-1.tar" --new_layer "$tool-2.tar" --new_tag "$registry/$tool-tar"
done

crane flatten --tag "$registry/crane" "$registry/buildah"
crane pull "$registry/posix-tar" posix-tar.crane.tar
gzip posix-tar.crane.tar
