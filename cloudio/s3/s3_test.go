package s3

import (
	"encoding/xml"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/storetest"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

func local(t *testing.T) Config {
	bucket, endpoint, _ := strings.Cut(strings.TrimPrefix(testenv.S3URL(t), "s3://"), "?endpoint=")
	key := credentials.NewStaticV4(os.Getenv("AWS_ACCESS_KEY_ID"), os.Getenv("AWS_SECRET_ACCESS_KEY"), "")

	return Config{Bucket: bucket, Endpoint: endpoint, Credentials: key}
}

func proxied(t *testing.T) (Config, *faults.Proxy) {
	config := local(t)
	proxy := faults.NewProxy(t, config.Endpoint)
	config.Endpoint = proxy.URL

	return config, proxy
}

func open(t *testing.T, config Config) cloudio.Store { return storetest.Open(t, New, config) }

func TestConformance(t *testing.T) {
	storetest.Run(t, func(t *testing.T) cloudio.Store { return open(t, local(t)) })
}

func TestMisbehaviour(t *testing.T) {
	storetest.RunHTTP(t, func(t *testing.T) storetest.Proxied {
		config, proxy := proxied(t)

		return storetest.Proxied{Proxy: proxy, Open: func(stall time.Duration) cloudio.Store {
			config.StallTimeout = stall

			return open(t, config)
		}}
	})
}

func TestWrongSecretIsDenied(t *testing.T) {
	config := local(t)
	config.Credentials = credentials.NewStaticV4(os.Getenv("AWS_ACCESS_KEY_ID"), "wrong", "")

	storetest.WantAllFail(t, t.Context(), open(t, config), cloudio.ErrDenied)
}

func TestNeverAnonymous(t *testing.T) {
	config, proxy := proxied(t)
	config.Credentials = credentials.NewStaticV4("", "", "")

	storetest.WantAllFail(t, t.Context(), open(t, config), cloudio.ErrDenied)
	if proxy.Requests() != 0 {
		t.Error("a request went out unsigned")
	}
}

func TestWrongRegionNamesTheRightOne(t *testing.T) {
	config := local(t)
	config.Region = "eu-west-1"

	err := open(t, config).Create(t.Context())
	if storetest.WantKind(t, err, cloudio.ErrDenied); !strings.Contains(err.Error(), "region=us-east-1") {
		t.Errorf("got %v, want the region to set", err)
	}
}

func TestAddresses(t *testing.T) {
	key := credentials.NewStaticV4("id", "secret", "")

	for want, config := range map[string]Config{
		"https://plain.s3.us-east-1.amazonaws.com us-east-1":      {Bucket: "plain"},
		"https://s3.eu-west-1.amazonaws.com/with.dot eu-west-1":   {Bucket: "with.dot", Region: "eu-west-1"},
		"https://plain.s3.eu-north-1.amazonaws.com eu-north-1":    {Bucket: "plain", Endpoint: "https://s3.eu-north-1.amazonaws.com"},
		"https://s3.example.net:9000/gateway/plain somewhere-one": {Bucket: "plain", Endpoint: "https://s3.example.net:9000/gateway/", Region: "somewhere-one"},
	} {
		config.Credentials = key

		s := open(t, config).(*store)
		if got := s.address.String() + " " + s.region; got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestRefusals(t *testing.T) {
	for _, test := range []struct {
		status int
		code   string
		want   error
	}{
		{403, "InvalidObjectState", cloudio.ErrDenied},
		{400, "ExpiredToken", cloudio.ErrDenied},
		{404, "NoSuchKey", cloudio.ErrMissing},
		{503, "NoSuchKey", cloudio.ErrUnreachable},
		{404, "SomethingElse", cloudio.ErrUnreachable},
		{400, "RequestTimeout", cloudio.ErrUnreachable},
	} {
		answer := httptest.NewRecorder()
		answer.WriteHeader(test.status)
		answer.Body.WriteString("<Error><Code>" + test.code + "</Code></Error>")

		storetest.WantKind(t, new(store).failure(t.Context(), "get", "x", readRefusal(httptest.NewRequest("GET", "/b/x", nil), answer.Result()).err()), test.want)
	}
}

// canned answers every request with one document, and sends nothing.
type canned struct {
	document []byte
	latest   *http.Request
}

func (c *canned) RoundTrip(request *http.Request) (*http.Response, error) {
	c.latest = request
	answer := httptest.NewRecorder()
	answer.Body.Write(c.document)

	return answer.Result(), nil
}

func (*canned) Close() error { return nil }

func openCanned(t *testing.T, config Config, server *canned) *store {
	config.Credentials = credentials.NewStaticV4("id", "secret", "")
	s := open(t, config).(*store)
	s.transport = server

	return s
}

func TestRequestsGoToTheAddress(t *testing.T) {
	for want, config := range map[string]Config{
		"https://plain.s3.xx-new-9.amazonaws.com/a/b":   {Bucket: "plain", Region: "xx-new-9"},
		"https://s3.example.net:9000/gateway/plain/a/b": {Bucket: "plain", Endpoint: "https://s3.example.net:9000/gateway/"},
	} {
		var server canned
		storetest.Must(t, openCanned(t, config, &server).Delete(t.Context(), "a/b"))

		if got := server.latest.URL.String(); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestReaddressedRequestsAreSigned(t *testing.T) {
	s := open(t, local(t)).(*store)
	s.endpoint.Host = "127.0.0.1" // the library's idea of the host, which is never dialled
	data := testenv.Bytes(testenv.Seed(t), 2<<20)

	storetest.Must(t, storetest.Created(t, s).Put(t.Context(), "a/b", data))
	storetest.WantObject(t, s, "a/b", data)
	storetest.WantListing(t, s, "a/", storetest.Sizes{"a/b": 2 << 20})
}

func FuzzPage(f *testing.F) {
	f.Add([]byte(`<ListBucketResult><Contents><Key>p/a</Key><Size>1</Size></Contents></ListBucketResult>`))
	f.Add([]byte(`<ListBucketResult><Contents><Key>q</Key><Size>-1</Size></Contents></ListBucketResult>`))
	f.Add([]byte(`<ListBucketResult><IsTruncated>true</IsTruncated></ListBucketResult>`))
	f.Add([]byte(`<ListBucketResult><IsTruncated>true</IsTruncated><NextContinuationToken>t</NextContinuationToken></ListBucketResult>`))
	f.Add([]byte(`<html></html>`))

	f.Fuzz(func(t *testing.T, document []byte) {
		s := openCanned(t, Config{Bucket: "plain", Endpoint: "http://127.0.0.1"}, &canned{document: document})

		if s.List(t.Context(), "p/", func(object cloudio.Object) error {
			if object.Size < 0 || !strings.HasPrefix(object.Name, "p/") {
				t.Fatalf("accepted %+v", object)
			}

			return nil
		}) != nil {
			return
		}

		var page struct {
			XMLName     xml.Name
			IsTruncated bool
		}
		if xml.Unmarshal(document, &page) != nil || page.XMLName.Local != "ListBucketResult" || page.IsTruncated {
			t.Fatalf("accepted %+v", page)
		}
	})
}

// answering answers each request by a function, and sends nothing.
type answering func(http.ResponseWriter, *http.Request)

func (a answering) RoundTrip(request *http.Request) (*http.Response, error) {
	answer := httptest.NewRecorder()
	a(answer, request)

	return answer.Result(), nil
}

func (answering) Close() error { return nil }

func openAnswering(t *testing.T, config Config, server answering) *store {
	s := openCanned(t, config, nil)
	s.transport = server

	return s
}

func TestAListingNeedsNeitherOrderNorTheSecondForm(t *testing.T) {
	s := openAnswering(t, Config{Bucket: "plain", Endpoint: "http://127.0.0.1"}, func(w http.ResponseWriter, r *http.Request) {
		page := `<IsTruncated>true</IsTruncated><Contents><Key>b</Key><Size>1</Size></Contents>`
		if r.FormValue("marker") == "b" {
			page = `<Contents><Key>a</Key><Size>2</Size><StorageClass>GLACIER</StorageClass></Contents>`
		}
		fmt.Fprintf(w, "<ListBucketResult>%s</ListBucketResult>", page)
	})

	var got []cloudio.Object
	storetest.Must(t, s.List(t.Context(), "", func(o cloudio.Object) error { got = append(got, o); return nil }))

	if !slices.Equal(got, []cloudio.Object{{Name: "b", Size: 1}, {Name: "a", Size: 2, Cold: true}}) {
		t.Errorf("got %v", got)
	}
}

func TestRefusalsNameTheirCause(t *testing.T) {
	for _, test := range []struct {
		code, want string
		skew       time.Duration
	}{
		{"AccessDenied", "s3:ListBucket", 0}, {"AccessDenied", "clock", time.Hour}, {"RequestTimeTooSkewed", "3h0m0s apart", -3 * time.Hour}, {"InvalidAccessKeyId", "access key", 0},
	} {
		s := openAnswering(t, Config{Bucket: "plain", Endpoint: "http://127.0.0.1"}, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Date", time.Now().Add(test.skew).UTC().Format(http.TimeFormat))
			w.WriteHeader(http.StatusForbidden)
			fmt.Fprintf(w, "<Error><Code>%s</Code></Error>", test.code)
		})

		if err := storetest.ListError(t.Context(), s); !errors.Is(err, cloudio.ErrDenied) || !strings.Contains(err.Error(), test.want) {
			t.Errorf("%s: got %v", test.code, err)
		}
	}
}

func TestNoBucketIsMadeInARegionThatNobodyChose(t *testing.T) {
	for _, endpoint := range []string{"", "https://s3.amazonaws.com"} {
		s := openAnswering(t, Config{Bucket: "plain", Endpoint: endpoint}, func(w http.ResponseWriter, r *http.Request) {
			if r.Method != http.MethodGet {
				t.Errorf("%s %s", r.Method, r.URL)
			}
			w.WriteHeader(http.StatusNotFound)
			fmt.Fprint(w, "<Error><Code>NoSuchBucket</Code></Error>")
		})

		if err := s.Create(t.Context()); err == nil || !strings.Contains(err.Error(), "region=") {
			t.Errorf("got %v", err)
		}
	}
}
