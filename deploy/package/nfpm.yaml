# The .deb and the .rpm. deploy/dist sets the variables.
name: cri-oci
version: ${VERSION}
arch: ${ARCH}
section: admin
maintainer: The cri-oci project
description: |
  Kubernetes container runtime in one static binary
  It takes the place of containerd, its shims, runc and the pause image.

contents:
  - {src: "${STAGE}/usr/bin/cri-oci", dst: /usr/bin/cri-oci, expand: true}
  - {src: "${STAGE}/usr/lib/systemd/system/cri-oci.service", dst: /usr/lib/systemd/system/cri-oci.service, expand: true}
  - {src: "${STAGE}/usr/share/cri-oci/config.toml", dst: /etc/cri-oci/config.toml, expand: true, type: config|noreplace}
  - {src: "${STAGE}/usr/share/bash-completion/completions/cri-oci", dst: /usr/share/bash-completion/completions/cri-oci, expand: true}
  - {src: "${STAGE}/usr/share/fish/vendor_completions.d/cri-oci.fish", dst: /usr/share/fish/vendor_completions.d/cri-oci.fish, expand: true}
  - {src: "${STAGE}/usr/share/zsh/site-functions/_cri-oci", dst: /usr/share/zsh/vendor-completions/_cri-oci, expand: true, packager: deb}
  - {src: "${STAGE}/usr/share/zsh/site-functions/_cri-oci", dst: /usr/share/zsh/site-functions/_cri-oci, expand: true, packager: rpm}

scripts:
  postinstall: deploy/package/after-install
  preremove: deploy/package/before-remove
  postremove: deploy/package/after-remove

rpm:
  buildhost: localhost
