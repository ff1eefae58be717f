--
-- PostgreSQL database dump
--


-- Dumped from database version 15.20 (Debian 15.20-0+deb12u1)
-- Dumped by pg_dump version 15.20 (Debian 15.20-0+deb12u1)

SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;

--
-- Name: statkeeper; Type: SCHEMA; Schema: -; Owner: postgres
--

CREATE SCHEMA statkeeper;


ALTER SCHEMA statkeeper OWNER TO postgres;

--
-- Name: pg_statkeeper; Type: EXTENSION; Schema: -; Owner: -
--

CREATE EXTENSION IF NOT EXISTS pg_statkeeper WITH SCHEMA statkeeper;


--
-- Name: EXTENSION pg_statkeeper; Type: COMMENT; Schema: -; Owner: 
--

COMMENT ON EXTENSION pg_statkeeper IS 'keeps planner statistics true while data changes';


SET default_tablespace = '';

SET default_table_access_method = heap;

--
-- Name: edited; Type: TABLE; Schema: public; Owner: postgres
--

CREATE TABLE public.edited (
    id integer,
    kind integer
)
WITH (autovacuum_analyze_threshold='2147483647');


ALTER TABLE public.edited OWNER TO postgres;

--
-- Name: emptied; Type: TABLE; Schema: public; Owner: postgres
--

CREATE TABLE public.emptied (
    id integer
);


ALTER TABLE public.emptied OWNER TO postgres;

--
-- Name: events; Type: TABLE; Schema: public; Owner: postgres
--

CREATE TABLE public.events (
    id integer NOT NULL,
    day date,
    shop integer
);


ALTER TABLE public.events OWNER TO postgres;

--
-- Name: held; Type: TABLE; Schema: public; Owner: postgres
--

CREATE TABLE public.held (
    id integer NOT NULL,
    kind integer,
    label text
)
WITH (autovacuum_analyze_threshold='2147483647');


ALTER TABLE public.held OWNER TO postgres;

--
-- Name: paired; Type: TABLE; Schema: public; Owner: postgres
--

CREATE TABLE public.paired (
    a integer,
    b integer
);


ALTER TABLE public.paired OWNER TO postgres;

--
-- Name: parted; Type: TABLE; Schema: public; Owner: postgres
--

CREATE TABLE public.parted (
    k integer,
    v integer
)
PARTITION BY RANGE (k);


ALTER TABLE public.parted OWNER TO postgres;

--
-- Name: parted_high; Type: TABLE; Schema: public; Owner: postgres
--

CREATE TABLE public.parted_high (
    k integer,
    v integer
)
WITH (autovacuum_analyze_threshold='2147483647');


ALTER TABLE public.parted_high OWNER TO postgres;

--
-- Name: parted_low; Type: TABLE; Schema: public; Owner: postgres
--

CREATE TABLE public.parted_low (
    k integer,
    v integer
)
WITH (autovacuum_analyze_threshold='2147483647');


ALTER TABLE public.parted_low OWNER TO postgres;

--
-- Name: parted_high; Type: TABLE ATTACH; Schema: public; Owner: postgres
--

ALTER TABLE ONLY public.parted ATTACH PARTITION public.parted_high FOR VALUES FROM (1000) TO (3000);


--
-- Name: parted_low; Type: TABLE ATTACH; Schema: public; Owner: postgres
--

ALTER TABLE ONLY public.parted ATTACH PARTITION public.parted_low FOR VALUES FROM (0) TO (1000);


--
-- Data for Name: _dumped; Type: TABLE DATA; Schema: statkeeper; Owner: postgres
--

COPY statkeeper._dumped (schema_name, table_name, content) FROM stdin;
public	edited	{"lock": {"own": true, "document": {"size": {"pages": 5, "n_rows": 5000000.0, "real_pages": 5, "all_visible_pages": 0}, "table": "edited", "columns": [{"id": "1 23 -1", "name": "id", "type": "integer", "stats": {"avg_width": 4, "null_frac": 0.0, "n_distinct": -1.0, "correlation": 1.0, "histogram_bounds": ["1", "100", "200", "300", "400", "500", "600", "700", "800", "900", "1000"]}}, {"id": "2 23 -1", "name": "kind", "type": "integer", "stats": {"avg_width": 4, "null_frac": 0.0, "n_distinct": 4.0, "correlation": 0.24924625, "most_common_vals": ["0", "1"], "most_common_freqs": [0.9, 0.05]}}], "indexes": [], "partitions": [], "format_version": 1, "server_version": 15}, "threshold": null, "real_pages": 5}, "usage": [], "options": null, "format_version": 1}
public	emptied	{"lock": null, "usage": [], "options": {"auto": false, "buckets": null, "full_ratio": null, "top_values": null, "column_list": null, "sample_rate": 0.5, "sample_rows": null, "column_choice": "all", "full_min_rows": null, "index_sample_pages": null}, "format_version": 1}
public	events	{"lock": null, "usage": [{"uses": 2, "child_uses": 2, "column_name": "id", "last_used_at": 1798192148.444059}, {"uses": 1, "child_uses": 1, "column_name": "day", "last_used_at": 1798192148.444061}, {"uses": 4, "child_uses": 4, "column_name": "shop", "last_used_at": 1798192148.444073}], "options": {"auto": null, "buckets": 12, "full_ratio": 0.5, "top_values": 8, "column_list": ["day", "shop"], "sample_rate": null, "sample_rows": 3000, "column_choice": "list", "full_min_rows": 900, "index_sample_pages": 50}, "format_version": 1}
public	held	{"lock": {"own": true, "document": {"size": {"pages": 11, "n_rows": 2000.0, "all_visible_pages": 0}, "table": "held", "columns": [{"id": "1 23 -1", "name": "id", "type": "integer", "stats": {"avg_width": 4, "null_frac": 0.0, "n_distinct": -1.0, "correlation": 1.0, "histogram_bounds": ["1", "200", "400", "600", "800", "1000", "1200", "1400", "1600", "1800", "2000"]}}, {"id": "2 23 -1", "name": "kind", "type": "integer", "stats": {"avg_width": 4, "null_frac": 0.0, "n_distinct": 4.0, "correlation": 0.24962406, "most_common_vals": ["0", "1", "2", "3"], "most_common_freqs": [0.25, 0.25, 0.25, 0.25]}}, {"id": "3 25 -1 default", "name": "label", "type": "text", "stats": {"avg_width": 3, "null_frac": 0.0, "n_distinct": 5.0, "correlation": 0.1999988, "most_common_vals": ["L0", "L1", "L2", "L3", "L4"], "most_common_freqs": [0.2, 0.2, 0.2, 0.2, 0.2]}, "collation": "C"}], "indexes": [{"id": 16721, "name": "held_lower", "size": {"pages": 4, "n_rows": 2000.0, "all_visible_pages": 0}, "counts": [], "definition": "btree (lower(label))", "expressions": [{"name": "key 1", "type": "text", "stats": {"avg_width": 6, "null_frac": 0.0, "n_distinct": 5.0, "correlation": 0.1999988, "most_common_vals": ["l0", "l1", "l2", "l3", "l4"], "most_common_freqs": [0.2, 0.2, 0.2, 0.2, 0.2]}, "collation": "C"}]}, {"id": 16719, "name": "held_pkey", "size": {"pages": 8, "n_rows": 2000.0, "all_visible_pages": 0}, "counts": [], "definition": "btree (id)", "expressions": []}], "partitions": [], "format_version": 1, "server_version": 15}, "threshold": "77", "real_pages": 11}, "usage": [], "options": {"auto": null, "buckets": null, "full_ratio": null, "top_values": null, "column_list": null, "sample_rate": null, "sample_rows": 3000, "column_choice": null, "full_min_rows": null, "index_sample_pages": null}, "format_version": 1}
public	paired	{"lock": null, "usage": [{"uses": 1, "child_uses": 1, "column_name": "a", "last_used_at": 1798192145.617849}, {"uses": 1, "child_uses": 1, "column_name": "b", "last_used_at": 1798192145.617881}], "options": null, "format_version": 1}
public	parted	{"lock": {"own": true, "document": {"size": {"pages": 0, "n_rows": 3000.0, "all_visible_pages": 0}, "table": "parted", "columns": [{"id": "1 23 -1", "name": "k", "type": "integer", "inherited_stats": {"avg_width": 4, "null_frac": 0.0, "n_distinct": -1.0, "correlation": 1.0, "histogram_bounds": ["0", "292", "585", "878", "1184", "1487", "1792", "2092", "2401", "2699", "2999"]}}, {"id": "2 23 -1", "name": "v", "type": "integer", "inherited_stats": {"avg_width": 4, "null_frac": 0.0, "n_distinct": 10.0, "correlation": 0.10275579, "most_common_vals": ["4", "5", "7", "8", "6", "9", "1", "3", "2", "0"], "most_common_freqs": [0.10071697, 0.10071697, 0.10071697, 0.100375555, 0.10003414, 0.10003414, 0.099692725, 0.099692725, 0.09935132, 0.098668486]}}], "indexes": [], "partitions": [], "format_version": 1, "server_version": 15}, "threshold": null, "real_pages": 0}, "usage": [{"uses": 2, "child_uses": 2, "column_name": "k", "last_used_at": 1798192148.444054}], "options": null, "format_version": 1}
public	parted_high	{"lock": {"own": true, "document": {"size": {"pages": 9, "n_rows": 2000.0, "all_visible_pages": 0}, "bound": "FOR VALUES FROM (1000) TO (3000)", "table": "parted_high", "columns": [{"id": "1 23 -1", "name": "k", "type": "integer", "stats": {"avg_width": 4, "null_frac": 0.0, "n_distinct": -1.0, "correlation": 1.0, "histogram_bounds": ["1000", "1199", "1399", "1599", "1799", "1999", "2199", "2399", "2599", "2799", "2999"]}}, {"id": "2 23 -1", "name": "v", "type": "integer", "stats": {"avg_width": 4, "null_frac": 0.0, "n_distinct": 10.0, "correlation": 0.10494753, "most_common_vals": ["0", "1", "2", "3", "4", "5", "6", "7", "8", "9"], "most_common_freqs": [0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1]}}], "indexes": [], "partitions": [], "format_version": 1, "server_version": 15}, "threshold": null, "real_pages": 9}, "usage": [], "options": null, "format_version": 1}
public	parted_low	{"lock": {"own": false, "document": {"size": {"pages": 5, "n_rows": 1000.0, "all_visible_pages": 0}, "bound": "FOR VALUES FROM (0) TO (1000)", "table": "parted_low", "columns": [{"id": "1 23 -1", "name": "k", "type": "integer", "stats": {"avg_width": 4, "null_frac": 0.0, "n_distinct": -1.0, "correlation": 1.0, "histogram_bounds": ["0", "99", "199", "299", "399", "499", "599", "699", "799", "899", "999"]}}, {"id": "2 23 -1", "name": "v", "type": "integer", "stats": {"avg_width": 4, "null_frac": 0.0, "n_distinct": 10.0, "correlation": 0.10989011, "most_common_vals": ["0", "1", "2", "3", "4", "5", "6", "7", "8", "9"], "most_common_freqs": [0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1]}}], "indexes": [], "partitions": [], "format_version": 1, "server_version": 15}, "threshold": null, "real_pages": 5}, "usage": [], "options": null, "format_version": 1}
\.


--
-- Name: events events_pkey; Type: CONSTRAINT; Schema: public; Owner: postgres
--

ALTER TABLE ONLY public.events
    ADD CONSTRAINT events_pkey PRIMARY KEY (id);


--
-- Name: held held_pkey; Type: CONSTRAINT; Schema: public; Owner: postgres
--

ALTER TABLE ONLY public.held
    ADD CONSTRAINT held_pkey PRIMARY KEY (id);


--
-- Name: events_shop_day; Type: INDEX; Schema: public; Owner: postgres
--

CREATE INDEX events_shop_day ON public.events USING btree (shop, day);


--
-- Name: held_lower; Type: INDEX; Schema: public; Owner: postgres
--

CREATE INDEX held_lower ON public.held USING btree (lower(label));


--
-- PostgreSQL database dump complete
--


