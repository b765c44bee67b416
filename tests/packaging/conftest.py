def pytest_configure(config):
    config.addinivalue_line("markers", "packaging: builds wheels and installs them with pip; slow")
