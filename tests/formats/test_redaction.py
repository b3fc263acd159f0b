import pyarrow as pa
import pytest

from formats.corpus.metadata import without_credentials
from formats.redaction import redacted

URL = "https://example.org/get?id=7&{}&page=2"
RANDOM = "9f8a3c1d7e6b4a20c5d1e8f7"


@pytest.mark.parametrize(
    "parameter",
    [
        *("author=Chopin", "authority=bnf", "author_id=12", "author=JohannSebastianBach1685", f"author={RANDOM}"),
        *("key=C-sharp+minor", "key=abc123", "key=scores/2019/BeethovenSonataNo14Op27.mp3", f"key=audio/{RANDOM}.mp3"),
        *("keyword=nocturne", "keywords=a,b", "keyboard=piano", "key_signature=D", "time_signature=3/4", "monkey=1"),
        *("code=BWV846", "session=2019-05-01", "secretary=Ries", "tokenizer=remi", "passage=3", "compass=88"),
        *("key=BeethovenMoonlightSonataFirstMovement", "key=daswohltemperierteklaviererster", "key=20190501123000"),
        *("code=BWV846-BWV847-BWV848", "session=2019-05-01T12-30-00Z", "key=JS-Bach_WTC-I_Prelude-in-C_BWV-846"),
        *("key=Chopin%20Nocturne%20Op%209%20No%202", "key=Op-27_No-2_Mvt-1_Take-3"),
        *("expires=never", "policy=open", f"rlkey={RANDOM}", f"resourcekey=0-{RANDOM}", f"v={RANDOM}"),
    ],
)
def test_harmless_parameters_stay(parameter):
    assert redacted(URL.format(parameter)) == URL.format(parameter)


@pytest.mark.parametrize(
    "parameter",
    [
        *(f"{name}=abc" for name in ("token", "access_token", "accessToken", "api_key", "apikey", "X-Api-Key", "auth")),
        *(f"{name}=abc" for name in ("password", "pwd", "pass", "client_secret", "PHPSESSID", "session_id", "jwt")),
        *(f"{name}=abc" for name in ("sig", "Signature", "X-Amz-Credential", "AWSAccessKeyId", "__token__", "hmac")),
        *(f"{name}={RANDOM}" for name in ("key", "code", "session", "download_key", "token_value")),
        *("key=kJ8x-Qw3rT_9zLmP2v-Xy7Nb_4sD", "code=4/0AX4XfWh-abcDEF_ghi1jklMNO-pq2r", "key=" + "1234567890" * 3),
        *("key=qzvkhtrwplmxnbdfaugcjsoe", "user[password]=abc", "user%5Btoken%5D=abc", "passcode=1", "secret_code=a"),
        *("key=AIzaSyExample", "key=123e4567-e89b-12d3-a456-426614174000"),
    ],
)
def test_credentials_are_hidden(parameter):
    hidden = URL.format(parameter.partition("=")[0] + "=***")
    assert redacted(URL.format(parameter)) == redacted(hidden) == hidden


def test_a_signed_url_in_a_message():
    url = "https://me:pw@example.org/a.mp3?author=Liszt&Expires=17&Key-Pair-Id=K2&Signature=x#t=3;token=y"
    hidden = "https://example.org/a.mp3?author=Liszt&Expires=***&Key-Pair-Id=***&Signature=***#t=3;token=***"
    assert redacted(f"403 for {url} twice") == f"403 for {hidden} twice"


def test_a_very_long_name_is_no_credential():
    url = URL.format("key-" * 50_000 + f"={RANDOM}")
    assert redacted(url) == url


def test_credentials_are_hidden_inside_lists_and_structs():
    def column(token):
        url = URL.format(f"token={token}")
        return pa.chunked_array([[{"mirrors": [url, None], "page": url, "year": 1999}, None]])

    assert without_credentials(column("abc")).equals(column("***"))
