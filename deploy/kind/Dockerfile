# A kind node that runs cri-oci. From the root of the source tree:
#
#   make install DESTDIR=$PWD/bin/kind
#   docker build --tag cri-oci/node --file deploy/kind/Dockerfile bin/kind
ARG BASE=kindest/node:v1.37.0
FROM ${BASE}

COPY . /
RUN systemctl mask containerd.service && \
    systemctl enable cri-oci.service && \
    echo 'runtime-endpoint: unix:///run/cri-oci/cri-oci.sock' >/etc/crictl.yaml && \
    sed -i 's|containerd\.service|cri-oci.service|' /etc/default/kubelet
