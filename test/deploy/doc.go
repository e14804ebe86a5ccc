// Package deploy tests the Kubernetes manifests and the Helm chart without a cluster. It is a module of its own, to
// keep the Kubernetes libraries out of the product.
package deploy
