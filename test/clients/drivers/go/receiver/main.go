// Command receiver echoes each verified body. The header Profile picks the verifier.
package main

import (
	"io"
	"log"
	"net/http"
	"os"

	"github.com/sidesign/sidesign/client"
)

func main() {
	echo := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { _, _ = io.Copy(w, r.Body) })
	log.Fatal(http.ListenAndServe("127.0.0.1:"+os.Args[1], http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		client.Verifier{Profile: r.Header.Get("Profile"), PublicURL: "https://pay.example.com/edge/", MaxBody: 300_000}.Wrap(echo).ServeHTTP(w, r)
	})))
}
