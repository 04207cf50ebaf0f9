// Package cri serves Kubernetes' Container Runtime Interface over gRPC.
//
// It checks each request, translates it, and hands it to the node's pods or its image store. It
// keeps no state of its own about either, so a restart loses only open streams. Any ID may be
// shortened to a unique prefix. Handlers return plain errors, which get their gRPC codes in
// errors.go, and read requests through getters, so that no missing sub-message can panic them.
package cri

import (
	"context"
	"sync/atomic"

	"google.golang.org/grpc"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/cri/internal/stream"
	"github.com/cri-oci/cri-oci/cri/internal/translate"
	"github.com/cri-oci/cri-oci/image"
	"github.com/cri-oci/cri-oci/internal/cgroup"
	"github.com/cri-oci/cri-oci/network"
	"github.com/cri-oci/cri-oci/sandbox"
)

// Options say what a Server serves. The caller closes the node, the images and the network.
type Options struct {
	Node    *sandbox.Node
	Images  *image.Store
	Network *network.Network
	// Driver is the node's cgroup driver, which the kubelet asks for and follows.
	Driver cgroup.Driver
	// StreamAddress is the loopback address of exec, attach and port-forward: 127.0.0.1:0 if empty.
	StreamAddress string
	Settings      Settings
}

// Settings are the operator's choices for all pods. [Server.Reload] replaces them.
type Settings = translate.Settings

// Handler holds the defaults of one runtime class.
type Handler = translate.Handler

// Profile is a security profile that a handler gives to all its containers.
type Profile = translate.Profile

// UntrustedHandler exists whether it is configured or not, and has the profile of that name.
const UntrustedHandler = translate.UntrustedHandler

// Server is the runtime service and the image service.
type Server struct {
	host    *translate.Host
	service *service
	close   context.CancelFunc
}

// service has one method for each RPC. Those for checkpoints answer Unimplemented.
type service struct {
	runtimeapi.UnimplementedRuntimeServiceServer
	runtimeapi.UnimplementedImageServiceServer

	node       *sandbox.Node
	images     *image.Store
	network    *network.Network
	cgroups    *cgroup.Host
	driver     cgroup.Driver
	streams    *stream.Server
	translator atomic.Pointer[translate.Translator]
	closed     <-chan struct{}
}

// New checks the settings against the host, and starts the streaming server.
func New(options Options) (*Server, error) {
	cgroups, err := cgroup.Discover()
	if err != nil {
		return nil, err
	}
	host, err := translate.ProbeHost(translate.Cgroups{
		Unified: cgroups.Unified(), Hugetlb: cgroups.Has("hugetlb"), Swap: cgroups.AccountsSwap(),
	})
	if err != nil {
		return nil, err
	}
	s := &Server{host: host, service: &service{
		node: options.Node, images: options.Images, network: options.Network, cgroups: cgroups, driver: options.Driver,
	}}
	if err := s.Reload(options.Settings); err != nil {
		return nil, err
	}
	if s.service.streams, err = stream.Listen(options.StreamAddress, options.Node); err != nil {
		return nil, err
	}
	translate.ReserveLabels(options.Node.Pods()...)
	open, cancel := context.WithCancel(context.Background())
	s.service.closed, s.close = open.Done(), cancel
	return s, nil
}

// Register adds both services to a server that was made with [ServerOptions].
func (s *Server) Register(server grpc.ServiceRegistrar) {
	runtimeapi.RegisterRuntimeServiceServer(server, s.service)
	runtimeapi.RegisterImageServiceServer(server, s.service)
}

// Reload applies settings to the pods and containers that are made from now on. If it fails, the
// old ones stay.
func (s *Server) Reload(settings Settings) error {
	translator, err := translate.New(s.host, settings)
	if err != nil {
		return err
	}
	s.service.translator.Store(translator)
	return nil
}

// Close ends the streaming server and the event streams, which would otherwise hold up a
// graceful stop of the gRPC server for ever. Other calls still work.
func (s *Server) Close() error {
	s.close()
	return s.service.streams.Close()
}
