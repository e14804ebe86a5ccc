# All that the workflows in .github do, so that it also runs without GitHub.
VULNDB ?= https://vuln.go.dev

.PHONY: cluster-test lint-workflows vulncheck release images push-images push-index push-chart

cluster-test:
	test/deploy/cluster/run

lint-workflows:
	go run github.com/rhysd/actionlint/cmd/actionlint@v1.7.12

vulncheck:
	go run golang.org/x/vuln/cmd/govulncheck@v1.10.0 -db $(VULNDB) -tags grpcnotrace ./cmd/...

release: dist
	deploy/release.sh sboms chart python node checksums

images push-images push-index push-chart:
	deploy/release.sh $@
