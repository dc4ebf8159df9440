// Command handler guards a model call in an HTTP handler. It reads WEIR_URL and WEIR_TOKEN, and
// listens on the address in its argument.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"

	weir "github.com/weir-limits/weir/sdk/go"
)

func main() {
	client, err := weir.New(weir.Config{}) // reads WEIR_URL and WEIR_TOKEN
	if err != nil || len(os.Args) != 2 {
		log.Fatal("usage: WEIR_TOKEN=... handler ADDRESS: ", err)
	}
	defer client.Close(context.Background())

	http.HandleFunc("POST /chat", func(w http.ResponseWriter, r *http.Request) {
		reply, err := chat(r.Context(), client, r.Header.Get("X-Api-Key"))
		if denied, ok := errors.AsType[*weir.DeniedError](err); ok {
			denied.Relay(w) // the status, Retry-After and body that OpenAI's clients understand
			return
		}
		if err != nil {
			log.Print(err)
			http.Error(w, "Try again later.", http.StatusServiceUnavailable)
			return
		}
		_, _ = io.WriteString(w, reply)
	})

	listener, err := net.Listen("tcp", os.Args[1])
	if err == nil {
		fmt.Println("http://" + listener.Addr().String())
		err = http.Serve(listener, nil)
	}
	log.Print(err)
}

func chat(ctx context.Context, client *weir.Client, key string) (reply string, err error) {
	guard, err := client.Guard(ctx, weir.Request{APIKey: key, Model: "acme/chat", InputTokens: 900, MaxOutputTokens: 300})
	if err != nil {
		return "", err
	}
	defer guard.Done(&err)
	reply, err = callModel(ctx, guard.Model)
	guard.Observe(reply)
	return reply, err
}

// callModel stands for a call to a provider.
func callModel(ctx context.Context, model string) (string, error) {
	return fmt.Sprintf(`{"model": %q, "usage": {"prompt_tokens": 12, "completion_tokens": 30}}`, model), ctx.Err()
}
