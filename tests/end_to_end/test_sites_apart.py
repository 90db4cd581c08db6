"""One site's trouble leaves the others running."""

from tests.end_to_end.forked import ForkedDaemon
from tests.support import farm
from tests.support.daemon import issue_time, patched, readings, site

READINGS = readings(farm.power_kw(days=1))

TROUBLE = patched(f"""
    from streamcast.engine.site import SiteEngine
    apply = SiteEngine.apply

    def apply_with_trouble(engine, event):
        if getattr(event, "issued_at", None) == {farm.START + 3 * farm.STEP}:
            while engine.settings.id == "spinning":
                pass
            if engine.settings.id == "failing":
                raise ZeroDivisionError
        return apply(engine, event)

    SiteEngine.apply = apply_with_trouble
""")


def test_a_stop_does_not_wait_for_every_sites_checkpoint(tmp_path, broker, peer):
    slow_disk = patched("""
        import sys, time
        from streamcast.daemon.sites.model import SiteModel
        def save(model, save=SiteModel.save):
            if model.position:
                with model.journal.store.transaction():
                    print("saving slowly", file=sys.stderr, flush=True)
                    time.sleep(1.2)
            save(model)
        SiteModel.save = save
    """)
    sites = [site(f"farm{number}") for number in range(6)]
    with ForkedDaemon(tmp_path, broker.url, sites=sites, command=slow_disk) as daemon:
        for farm_site in sites:
            peer.publish(farm_site["inputs"][0]["topic"], *readings([100]))
            peer.wait_for_forecast(farm_site["id"])
        assert daemon.stop() == 0
        assert daemon.log().count("saving slowly") in (1, 2)


def test_a_spinning_and_a_failing_site_delay_no_other(tmp_path, broker, peer):
    names = ["spinning", "failing", "north"]
    sites = [site(name) for name in names]
    daemon = ForkedDaemon(tmp_path, broker.url, sites=sites, stuck_after="3s", command=TROUBLE)
    with daemon:
        for name in names:
            peer.publish(f"scada/{name}/power", *READINGS[:10])
        peer.wait_for_forecast("north", issued_at=issue_time(10))
        daemon.wait_for(lambda: daemon.get("/healthz") == (503, "stuck: site spinning\n"))

        peer.wait_for_forecast("failing", issued_at=issue_time(10))
        issued = [message["issued_at"] for message in peer.forecasts("failing")]
        assert issued == [issue_time(n) for n in range(1, 11) if n != 3]
        assert daemon.metric("site_errors_total", site="failing") == 1
        assert daemon.metric("site_errors_total", site="north") == 0
        assert daemon.stop() == 0
