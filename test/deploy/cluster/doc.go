// Package cluster applies the manifests and the chart to a real Kubernetes control plane, which the
// script beside it starts.
package cluster
