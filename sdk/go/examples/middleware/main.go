// Command middleware meters a handler that speaks the OpenAI API. It reads WEIR_URL and WEIR_TOKEN,
// and listens on the address in its argument.
package main

import (
	"context"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"

	weir "github.com/weir-limits/weir/sdk/go"
	"github.com/weir-limits/weir/sdk/go/weirhttp"
)

func main() {
	client, err := weir.New(weir.Config{})
	if err != nil || len(os.Args) != 2 {
		log.Fatal("usage: WEIR_TOKEN=... middleware ADDRESS: ", err)
	}
	defer client.Close(context.Background())

	// This handler stands for a model server.
	models := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprint(w, `{"choices": [], "usage": {"prompt_tokens": 12, "completion_tokens": 30}}`)
	})
	metered := weirhttp.Middleware(client, weirhttp.Options{}, models)

	listener, err := net.Listen("tcp", os.Args[1])
	if err == nil {
		fmt.Println("http://" + listener.Addr().String())
		err = http.Serve(listener, metered)
	}
	log.Print(err)
}
