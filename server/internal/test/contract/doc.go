// Package contract holds the REST routes to what others expect of them. schemathesis compares them with the OpenAPI
// document, and Baseten's client calls the gateway's. Both run in "make integration-contract".
package contract
